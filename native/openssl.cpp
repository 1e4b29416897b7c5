#include "openssl.h"

#include <uv.h>

namespace bufduplex::openssl {
namespace {

constexpr unsigned long kMajorVersion = 3;

bool find_functions() {
  uv_lib_t process{};
  if (uv_dlopen(nullptr, &process) != 0) return false;
  bool found = true;
  const auto find = [&process](const char* name, auto*& function) {
    return uv_dlsym(&process, name, reinterpret_cast<void**>(&function)) == 0;
  };
  const auto require = [&](const char* name, auto*& function) { found = found && find(name, function); };
// NOLINTNEXTLINE(cppcoreguidelines-macro-usage)
#define BUFDUPLEX_FIND(name, ...) require(#name, name);
  BUFDUPLEX_OPENSSL_FUNCTIONS(BUFDUPLEX_FIND)
#undef BUFDUPLEX_FIND
  if (found) find("_ZN4node6crypto25InstallCertVerifyCallbackEP10ssl_ctx_st", install_node_checks);
  uv_dlclose(&process);
  return found && OpenSSL_version_num() >> 28U == kMajorVersion;
}

}  // namespace

bool load() {
  static const bool loaded = find_functions();
  return loaded;
}

}  // namespace bufduplex::openssl
