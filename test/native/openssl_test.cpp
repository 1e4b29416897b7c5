// The addon declares OpenSSL's functions and constants itself. This holds them against the headers that Node ships.
#include "openssl.h"

#include <gtest/gtest.h>
#include <openssl/err.h>
#include <openssl/pkcs12.h>
#include <openssl/ssl.h>

#include <type_traits>

// NOLINTBEGIN(cppcoreguidelines-macro-usage)
TEST(OpenSsl, FunctionsHaveTheTypesOfTheHeaders) {
#define CHECK_FUNCTION(name, ...) \
  static_assert(std::is_same_v<decltype(&::name), decltype(bufduplex::openssl::name)>, #name);
  BUFDUPLEX_OPENSSL_FUNCTIONS(CHECK_FUNCTION)
}

TEST(OpenSsl, ConstantsHaveTheValuesOfTheHeaders) {
#define CHECK_CONSTANT(name, value) static_assert(static_cast<long>(name) == bufduplex::openssl::k##name, #name);
  BUFDUPLEX_OPENSSL_CONSTANTS(CHECK_CONSTANT)
}
// NOLINTEND(cppcoreguidelines-macro-usage)
