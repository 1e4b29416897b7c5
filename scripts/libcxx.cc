// The parts of libc++ that the addon calls, from the sources that come with zig. Building the whole library would take
// several times as long as the addon does, for each target. If the check of imports names a missing C++ symbol, add
// the file that defines it.

#define _LIBCPP_BUILDING_LIBRARY
#define _LIBCXXABI_BUILDING_LIBRARY

// This one comes first, since it configures the headers.
#include <memory.cpp>

#include <../../libcxxabi/src/abort_message.cpp>
#include <../../libcxxabi/src/cxa_guard.cpp>
#include <../../libcxxabi/src/cxa_virtual.cpp>
#include <../../libcxxabi/src/stdlib_exception.cpp>
#include <hash.cpp>
#include <new.cpp>
#include <new_helpers.cpp>
#include <string.cpp>
#include <verbose_abort.cpp>

// The library's own would bring in its handling of exceptions.
std::new_handler std::get_new_handler() noexcept { return nullptr; }
