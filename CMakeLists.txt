cmake_minimum_required(VERSION 3.18)
project(bufduplex LANGUAGES CXX)

option(BUFDUPLEX_PORTABLE "Build the plain POSIX path on Linux too" OFF)

if(CMAKE_SYSTEM_NAME STREQUAL "Linux" AND NOT BUFDUPLEX_PORTABLE)
  set(PLATFORM_SOURCE native/platform_linux.cpp)
else()
  set(PLATFORM_SOURCE native/platform_posix.cpp)
endif()

function(ask_node variable expression)
  execute_process(COMMAND node -p "${expression}" WORKING_DIRECTORY ${CMAKE_CURRENT_SOURCE_DIR}
                  OUTPUT_VARIABLE answer OUTPUT_STRIP_TRAILING_WHITESPACE)
  set(${variable} "${answer}" PARENT_SCOPE)
endfunction()

# cmake-js supplies the Node-API headers but not uv.h, which comes with the running Node.
ask_node(NODE_HEADERS "path.resolve(process.execPath, '../../include/node')")
ask_node(ADDON_API_HEADERS "path.resolve(require('node-addon-api').include_dir)")
find_path(UV_HEADERS uv.h HINTS ${NODE_HEADERS} ${CMAKE_JS_INC} REQUIRED)

add_library(bufduplex MODULE
  native/addon.cpp
  native/address.cpp
  native/block_table.cpp
  native/flow.cpp
  native/loop.cpp
  native/openssl.cpp
  native/sys.cpp
  native/tls_calls.cpp
  native/tls_context.cpp
  native/tls_session.cpp
  native/calls.cpp
  ${PLATFORM_SOURCE})
set_target_properties(bufduplex PROPERTIES
  PREFIX "" SUFFIX ".node" CXX_STANDARD 20 CXX_STANDARD_REQUIRED ON CXX_VISIBILITY_PRESET hidden)
target_include_directories(bufduplex SYSTEM PRIVATE ${CMAKE_JS_INC} ${ADDON_API_HEADERS} ${UV_HEADERS})
target_compile_definitions(bufduplex PRIVATE
  NAPI_VERSION=8 NAPI_DISABLE_CPP_EXCEPTIONS NODE_API_SWALLOW_UNTHROWABLE_EXCEPTIONS)
target_compile_options(bufduplex PRIVATE -Wall -Wextra -Wconversion -fno-exceptions -fno-rtti)
if(APPLE)
  target_link_options(bufduplex PRIVATE -undefined dynamic_lookup)
endif()
