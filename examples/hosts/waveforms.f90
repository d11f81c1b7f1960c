! Writes and reads both formats by the direct route. It is safe under -ffpe-trap.
!
!     h5cc -c register.c && h5fc waveforms.f90 register.o -ldeltarice -o waveforms && ./waveforms

program waveforms
  use, intrinsic :: iso_c_binding
  use hdf5
  implicit none

  ! deltarice_H5Dread and deltarice_H5Dwrite have the arguments of HDF5's C functions.
  abstract interface
    integer(c_int) function transfer_(dataset, memory_type, memory_space, file_space, list, buffer) bind(c)
      import :: c_int, c_int64_t, c_ptr
      integer(c_int64_t), value :: dataset, memory_type, memory_space, file_space, list
      type(c_ptr), value :: buffer
    end function
  end interface
  procedure(transfer_), bind(c, name="deltarice_H5Dread") :: direct_read
  procedure(transfer_), bind(c, name="deltarice_H5Dwrite") :: direct_write
  interface
    integer(c_int) function register_deltarice() bind(c)
      import :: c_int
    end function
  end interface

  integer, parameter :: filter_id = 32025, samples = 3000, events = 256
  ! Each waveform is a column.
  integer(c_int16_t), target :: counts(samples, events)
  real(c_float), target :: volts(samples, events), found(samples, events)
  integer(hid_t) :: file, int16
  integer :: sample, event, status

  do concurrent(sample=1:samples, event=1:events)
    counts(sample, event) = int(2000 + event + mod(sample*sample, 13), c_int16_t)
  end do
  volts = 0.25*counts

  call h5open_f(status)
  if (register_deltarice() /= 0) error stop "cannot register the filter"
  call h5fcreate_f("waveforms.h5", H5F_ACC_TRUNC_F, file, status)
  if (status /= 0) error stop "cannot create the file"
  int16 = h5kind_to_type(c_int16_t, H5_INTEGER_KIND)

  ! The option is m, or 0 for the adaptive format. Each dataset is read back as floats.
  call round_trip("classic", 8, int16, c_loc(counts))
  if (any(found /= counts)) error stop "wrong classic samples"
  call round_trip("adaptive", 0, H5T_NATIVE_REAL, c_loc(volts))
  if (any(found /= volts)) error stop "wrong adaptive samples"

  call h5fclose_f(file, status)
  if (status /= 0) error stop "cannot close the file"
  print "(a)", "identical"

contains

  subroutine round_trip(name, option, datatype, values)
    character(*), intent(in) :: name
    integer, intent(in) :: option
    integer(hid_t), intent(in) :: datatype
    type(c_ptr), intent(in) :: values
    integer(hid_t) :: space, list, dataset

    call h5screate_simple_f(2, [integer(hsize_t) :: samples, events], space, status)
    call h5pcreate_f(H5P_DATASET_CREATE_F, list, status)
    call h5pset_chunk_f(list, 2, [integer(hsize_t) :: samples, 64], status)
    call h5pset_filter_f(list, filter_id, 0, 1_size_t, [option], status) ! Flag 0: mandatory.
    if (option /= 0) call h5pset_fletcher32_f(list, status) ! The classic format has no checksum.
    call h5dcreate_f(file, name, datatype, space, dataset, status, list)
    if (status /= 0) error stop "cannot create the dataset"

    if (direct_write(dataset, datatype, H5S_ALL_F, H5S_ALL_F, H5P_DEFAULT_F, values) < 0) &
      error stop "cannot write"
    if (direct_read(dataset, H5T_NATIVE_REAL, H5S_ALL_F, H5S_ALL_F, H5P_DEFAULT_F, c_loc(found)) < 0) &
      error stop "cannot read"

    call h5dclose_f(dataset, status)
    if (status /= 0) error stop "cannot close the dataset"
    call h5pclose_f(list, status)
    call h5sclose_f(space, status)
  end subroutine
end program
