cmake_minimum_required(VERSION 3.16)
project(shm_fusion)

find_package(ament_cmake REQUIRED)
find_package(ament_cmake_python REQUIRED)
find_package(builtin_interfaces REQUIRED)
find_package(rosidl_default_generators REQUIRED)
find_package(std_msgs REQUIRED)

rosidl_generate_interfaces(${PROJECT_NAME}
  msg/Displacement.msg
  msg/LimitEvent.msg
  msg/ModalState.msg
  msg/Samples.msg
  DEPENDENCIES builtin_interfaces std_msgs
)

# CMake refuses to export NumPy's include folder from a virtual environment inside the checkout.
if(TARGET ${PROJECT_NAME}__rosidl_generator_py)
  set_property(TARGET ${PROJECT_NAME}__rosidl_generator_py PROPERTY INTERFACE_INCLUDE_DIRECTORIES "")
endif()

# ament_python_install_package clashes with the generated package of the same name, so the
# sources go beside it, and our __init__.py replaces the generator's empty one.
ament_get_python_install_dir(python_dir)
set(package_dir "${python_dir}/${PROJECT_NAME}")
if(NOT AMENT_CMAKE_SYMLINK_INSTALL)
  # CMake would not copy over a file whose time stamp is within a second of the source's.
  install(CODE "file(REMOVE \"\$ENV{DESTDIR}\${CMAKE_INSTALL_PREFIX}/${package_dir}/__init__.py\")")
endif()
# With --symlink-install, a pattern matches only files.
set(no_caches PATTERN __pycache__ EXCLUDE PATTERN *.pyc EXCLUDE PATTERN *.nb? EXCLUDE)
install(DIRECTORY ${PROJECT_NAME}/ config DESTINATION "${package_dir}" ${no_caches})

# One script for each name in shm_fusion/ros/executables.py, for `ros2 run`. The template is
# executable, because --symlink-install links to the scripts and sets no permissions.
set(table "${CMAKE_CURRENT_SOURCE_DIR}/${PROJECT_NAME}/ros/executables.py")
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS "${table}")
file(STRINGS "${table}" rows REGEX "^    \"[a-z_]+\": \"")
list(TRANSFORM rows REPLACE "^    \"([a-z_]+)\".*" "\\1")
function(install_script name module argument destination)
  configure_file(cmake/executable.in "scripts/${name}" @ONLY)
  install(PROGRAMS "${CMAKE_CURRENT_BINARY_DIR}/scripts/${name}" DESTINATION ${destination})
endfunction()
foreach(name IN LISTS rows)
  install_script(${name} ros.executables "\"${name}\"" lib/${PROJECT_NAME})
endforeach()
install_script(shm-fusion cli.main "" bin)

install(DIRECTORY config launch layouts DESTINATION share/${PROJECT_NAME} ${no_caches})

# For `colcon test`: one pytest run for each folder in test/.
if(BUILD_TESTING)
  file(GLOB suites RELATIVE "${CMAKE_CURRENT_SOURCE_DIR}/test" test/*/test_*.py)
  list(TRANSFORM suites REPLACE "/.*" "")
  list(REMOVE_DUPLICATES suites)
  foreach(suite IN LISTS suites)
    set(results "${AMENT_TEST_RESULTS_DIR}/${PROJECT_NAME}/${suite}.xunit.xml")
    ament_add_test(${suite}
      COMMAND "${Python3_EXECUTABLE}" -m pytest test/${suite} -p no:cacheprovider
        "--junit-xml=${results}"
      RESULT_FILE "${results}"
      WORKING_DIRECTORY "${CMAKE_CURRENT_SOURCE_DIR}"
      TIMEOUT 3600
    )
  endforeach()
endif()

ament_export_dependencies(rosidl_default_runtime)
ament_package()
