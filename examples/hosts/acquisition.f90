! Appends events one at a time, and flushes as it goes. See docs/live.md.
!
!     h5cc -c register.c && h5fc acquisition.f90 register.o -ldeltarice -o acquisition && ./acquisition

program acquisition
  use, intrinsic :: iso_c_binding
  use hdf5
  implicit none

  interface
    integer(c_int) function register_deltarice() bind(c)
      import :: c_int
    end function
    integer(c_int) function deltarice_appender_open(dataset, memory_type, appender) bind(c)
      import :: c_int, c_int64_t, c_ptr
      integer(c_int64_t), value :: dataset, memory_type
      type(c_ptr), intent(out) :: appender
    end function
    integer(c_int) function deltarice_appender_append(appender, rows, bytes) bind(c)
      import :: c_int, c_ptr, c_size_t
      type(c_ptr), value :: appender, rows
      integer(c_size_t), value :: bytes
    end function
    integer(c_int) function deltarice_appender_flush_all(appenders, count, flags, safe_rows) bind(c)
      import :: c_int, c_int64_t, c_ptr, c_size_t
      type(c_ptr), intent(in) :: appenders(*)
      integer(c_size_t), value :: count
      integer(c_int), value :: flags
      integer(c_int64_t), intent(out) :: safe_rows(*)
    end function
    integer(c_int) function deltarice_appender_close_all(appenders, count, flags) bind(c)
      import :: c_int, c_ptr, c_size_t
      type(c_ptr), intent(in) :: appenders(*)
      integer(c_size_t), value :: count
      integer(c_int), value :: flags
    end function
  end interface

  integer, parameter :: filter_id = 32025, m = 8, samples = 3000, events = 256
  integer(c_int), parameter :: deltarice_sync = 1
  integer(c_int16_t), target :: waveform(samples)
  integer(hid_t) :: file, space, list, dataset, int16
  integer(c_int64_t) :: safe(1)
  type(c_ptr) :: appender
  integer :: sample, event, status

  call h5open_f(status)
  if (register_deltarice() /= 0) error stop "cannot register the filter"
  call h5fcreate_f("run.h5", H5F_ACC_EXCL_F, file, status)
  if (status /= 0) error stop "cannot create the file"
  int16 = h5kind_to_type(c_int16_t, H5_INTEGER_KIND)

  ! Each waveform is a column, and a chunk of its own, so that a flush saves every event.
  call h5screate_simple_f(2, [integer(hsize_t) :: samples, 0], space, status, &
                          [integer(hsize_t) :: samples, H5S_UNLIMITED_F])
  call h5pcreate_f(H5P_DATASET_CREATE_F, list, status)
  call h5pset_chunk_f(list, 2, [integer(hsize_t) :: samples, 1], status)
  call h5pset_filter_f(list, filter_id, 0, 1_size_t, [m], status)
  call h5pset_fletcher32_f(list, status)
  call h5dcreate_f(file, "waveforms", int16, space, dataset, status, list)
  if (status /= 0) error stop "cannot create the dataset"

  if (deltarice_appender_open(dataset, int16, appender) /= 0) error stop "cannot open an appender"
  do event = 1, events
    waveform = [(int(2000 + event + mod(sample*sample, 13), c_int16_t), sample=1, samples)]
    if (deltarice_appender_append(appender, c_loc(waveform), c_sizeof(waveform)) /= 0) &
      error stop "cannot append"
    if (mod(event, 100) == 0) then
      if (deltarice_appender_flush_all([appender], 1_c_size_t, deltarice_sync, safe) /= 0) &
        error stop "cannot flush"
      print "(i0, a)", safe, " events are safe"
    end if
  end do
  if (deltarice_appender_close_all([appender], 1_c_size_t, deltarice_sync) /= 0) &
    error stop "cannot store the last events"

  call h5dclose_f(dataset, status)
  call h5fclose_f(file, status)
  if (status /= 0) error stop "cannot close the file"
end program
