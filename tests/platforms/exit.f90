! Ends with two appenders open. Usage: exit ENDING COMPANY
! ENDING is "end", "stop" or "close". If COMPANY is "thread", a thread goes on appending to "b".
! Each row that "b" has taken is reported with a dot on the standard output.

module acquisition
  use, intrinsic :: iso_c_binding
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
    integer(c_int) function deltarice_appender_append(appender, row, bytes) bind(c)
      import :: c_int, c_int16_t, c_ptr, c_size_t
      type(c_ptr), value :: appender
      integer(c_int16_t), intent(in) :: row
      integer(c_size_t), value :: bytes
    end function
    integer(c_int) function pthread_create(thread, attributes, body, argument) bind(c)
      import :: c_funptr, c_int, c_intptr_t, c_ptr
      integer(c_intptr_t), intent(out) :: thread
      type(c_ptr), value :: attributes, argument
      type(c_funptr), value :: body
    end function
    ! Fortran's own units are closed while the thread still runs.
    integer(c_size_t) function write_bytes(descriptor, bytes, count) bind(c, name="write")
      import :: c_char, c_int, c_size_t
      integer(c_int), value :: descriptor
      character(kind=c_char), intent(in) :: bytes(*)
      integer(c_size_t), value :: count
    end function
  end interface

  type(c_ptr) :: appenders(2)
  integer, volatile :: counts(2) = 0

contains

  logical function append(which)
    integer, intent(in) :: which
    integer(c_int16_t) :: row
    row = int(modulo(counts(which) + 32768, 65536) - 32768, c_int16_t)
    append = deltarice_appender_append(appenders(which), row, c_sizeof(row)) == 0
    if (append .and. which == 2) append = write_bytes(1, ".", 1_c_size_t) == 1
    if (append) counts(which) = counts(which) + 1
  end function

  type(c_ptr) function append_for_ever(argument) bind(c)
    type(c_ptr), value :: argument
    do while (append(2))
    end do
    append_for_ever = argument
  end function
end module

program ending_with_open_appenders
  use acquisition
  use hdf5
  implicit none

  character, parameter :: names(2) = ["a", "b"]
  character(len=8) :: ending, company
  integer(hid_t) :: file, datasets(2), int16
  integer(c_intptr_t) :: thread
  integer :: which, status

  call get_command_argument(1, ending)
  call get_command_argument(2, company)
  call h5open_f(status)
  if (register_deltarice() /= 0) error stop "cannot register the filter"
  call h5fopen_f("x.h5", H5F_ACC_RDWR_F, file, status)
  int16 = h5kind_to_type(c_int16_t, H5_INTEGER_KIND)
  do which = 1, 2
    call h5dopen_f(file, names(which), datasets(which), status)
    if (deltarice_appender_open(datasets(which), int16, appenders(which)) /= 0) &
      error stop "cannot open an appender"
    do while (counts(which) < 1500)
      if (.not. append(which)) error stop "cannot append"
    end do
  end do

  if (ending == "close") then
    call h5dclose_f(datasets(1), status)
    call h5dclose_f(datasets(2), status)
    call h5fclose_f(file, status)
    if (status /= 0) error stop "cannot close the file"
    call h5close_f(status)
  end if
  if (company == "thread") then
    if (pthread_create(thread, c_null_ptr, c_funloc(append_for_ever), c_null_ptr) /= 0) &
      error stop "cannot start a thread"
    do while (counts(2) < 20000)
    end do
  end if
  if (ending == "stop") stop
end program
