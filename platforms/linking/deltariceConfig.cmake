# find_package(deltarice) gives the target deltarice::deltarice. It links no HDF5: add your own.
if(NOT TARGET deltarice::deltarice)
  get_filename_component(_deltarice_prefix "${CMAKE_CURRENT_LIST_DIR}/../../.." ABSOLUTE)
  add_library(deltarice::deltarice SHARED IMPORTED)
  set_target_properties(deltarice::deltarice PROPERTIES
    IMPORTED_LOCATION "${_deltarice_prefix}/@LOCATION@"
    IMPORTED_IMPLIB "${_deltarice_prefix}/lib/deltarice.lib" # Only Windows uses this.
    INTERFACE_INCLUDE_DIRECTORIES "${_deltarice_prefix}/include")
  unset(_deltarice_prefix)
endif()
