# Builds the unit tests and the addon, both under ASan and UBSan. test/native/check.sh runs them.
cmake_minimum_required(VERSION 3.18)
project(bufduplex_checks LANGUAGES CXX)

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)
add_compile_options(-g1 -Werror -fsanitize=address,undefined -fno-sanitize-recover=all -fno-omit-frame-pointer)
add_link_options(-fsanitize=address,undefined)
# Bounds checks in std::span, std::array and std::vector.
add_compile_definitions(_GLIBCXX_ASSERTIONS)

add_subdirectory(../.. addon)
# Where the loader looks, given this directory as BUFDUPLEX_PREBUILD.
set_target_properties(bufduplex PROPERTIES LIBRARY_OUTPUT_DIRECTORY ${CMAKE_BINARY_DIR}/build/Release)

find_package(GTest REQUIRED)
set(NATIVE ${CMAKE_CURRENT_SOURCE_DIR}/../../native)
file(GLOB TESTS CONFIGURE_DEPENDS *_test.cpp)
add_executable(unit_tests ${TESTS}
  ${NATIVE}/address.cpp ${NATIVE}/flow.cpp ${NATIVE}/platform_linux.cpp ${NATIVE}/sys.cpp
  ${NATIVE}/tls_context.cpp ${NATIVE}/tls_session.cpp)
target_include_directories(unit_tests PRIVATE ${NATIVE})
target_compile_options(unit_tests PRIVATE -Wall -Wextra)
target_link_libraries(unit_tests PRIVATE GTest::gtest_main)
# Node's headers include OpenSSL's. The addon's directory has found them.
target_include_directories(unit_tests SYSTEM PRIVATE ${UV_HEADERS})
