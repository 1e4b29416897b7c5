#pragma once

#include <cstddef>
#include <cstdint>
#include <memory>

// The part of OpenSSL 3's ABI that the addon uses. Node exports the functions, and they are looked up at run time, so
// the addon builds and loads where they are missing. test/native/openssl_test.cpp checks this file against the headers.

// NOLINTBEGIN(readability-identifier-naming, cppcoreguidelines-macro-usage, bugprone-macro-parentheses)
using BIO = struct bio_st;
using BIO_METHOD = struct bio_method_st;
using EVP_PKEY = struct evp_pkey_st;
using OPENSSL_STACK = struct stack_st;
using PKCS12 = struct PKCS12_st;
using SSL = struct ssl_st;
using SSL_CIPHER = struct ssl_cipher_st;
using SSL_CTX = struct ssl_ctx_st;
using SSL_METHOD = struct ssl_method_st;
using SSL_SESSION = struct ssl_session_st;
using X509 = struct x509_st;
using X509_CRL = struct X509_crl_st;
using X509_STORE = struct x509_store_st;
using X509_STORE_CTX = struct x509_store_ctx_st;
struct stack_st_X509;
struct stack_st_X509_NAME;

#define BUFDUPLEX_OPENSSL_FUNCTIONS(F)                                                                                 \
  F(BIO_clear_flags, void, BIO*, int)                                                                                  \
  F(BIO_free, int, BIO*)                                                                                               \
  F(BIO_get_data, void*, BIO*)                                                                                         \
  F(BIO_meth_new, BIO_METHOD*, int, const char*)                                                                       \
  F(BIO_meth_set_ctrl, int, BIO_METHOD*, long (*)(BIO*, int, long, void*))                                             \
  F(BIO_meth_set_read, int, BIO_METHOD*, int (*)(BIO*, char*, int))                                                    \
  F(BIO_meth_set_write, int, BIO_METHOD*, int (*)(BIO*, const char*, int))                                             \
  F(BIO_new, BIO*, const BIO_METHOD*)                                                                                  \
  F(BIO_new_mem_buf, BIO*, const void*, int)                                                                           \
  F(BIO_set_data, void, BIO*, void*)                                                                                   \
  F(BIO_set_flags, void, BIO*, int)                                                                                    \
  F(BIO_set_init, void, BIO*, int)                                                                                     \
  F(ERR_clear_error, void, void)                                                                                       \
  F(ERR_peek_error, unsigned long, void)                                                                               \
  F(ERR_peek_last_error, unsigned long, void)                                                                          \
  F(ERR_reason_error_string, const char*, unsigned long)                                                               \
  F(EVP_PKEY_free, void, EVP_PKEY*)                                                                                    \
  F(EVP_PKEY_get_bits, int, const EVP_PKEY*)                                                                           \
  F(EVP_PKEY_is_a, int, const EVP_PKEY*, const char*)                                                                  \
  F(OPENSSL_sk_free, void, OPENSSL_STACK*)                                                                             \
  F(OPENSSL_sk_num, int, const OPENSSL_STACK*)                                                                         \
  F(OPENSSL_sk_value, void*, const OPENSSL_STACK*, int)                                                                \
  F(OpenSSL_version_num, unsigned long, void)                                                                          \
  F(PEM_read_bio_PrivateKey, EVP_PKEY*, BIO*, EVP_PKEY**, PasswordCallback, void*)                                     \
  F(PEM_read_bio_X509, X509*, BIO*, X509**, PasswordCallback, void*)                                                   \
  F(PEM_read_bio_X509_AUX, X509*, BIO*, X509**, PasswordCallback, void*)                                               \
  F(PEM_read_bio_X509_CRL, X509_CRL*, BIO*, X509_CRL**, PasswordCallback, void*)                                       \
  F(PKCS12_free, void, PKCS12*)                                                                                        \
  F(PKCS12_parse, int, PKCS12*, const char*, EVP_PKEY**, X509**, stack_st_X509**)                                      \
  F(SSL_CIPHER_get_name, const char*, const SSL_CIPHER*)                                                               \
  F(SSL_CTX_add_client_CA, int, SSL_CTX*, X509*)                                                                       \
  F(SSL_CTX_ctrl, long, SSL_CTX*, int, long, void*)                                                                    \
  F(SSL_CTX_free, void, SSL_CTX*)                                                                                      \
  F(SSL_CTX_get0_certificate, X509*, const SSL_CTX*)                                                                   \
  F(SSL_CTX_get0_privatekey, EVP_PKEY*, const SSL_CTX*)                                                                \
  F(SSL_CTX_get_cert_store, X509_STORE*, const SSL_CTX*)                                                               \
  F(SSL_CTX_get_client_CA_list, stack_st_X509_NAME*, const SSL_CTX*)                                                   \
  F(SSL_CTX_new, SSL_CTX*, const SSL_METHOD*)                                                                          \
  F(SSL_CTX_set1_cert_store, void, SSL_CTX*, X509_STORE*)                                                              \
  F(SSL_CTX_set_alpn_select_cb, void, SSL_CTX*, AlpnCallback, void*)                                                   \
  F(SSL_CTX_set_cipher_list, int, SSL_CTX*, const char*)                                                               \
  F(SSL_CTX_set_ciphersuites, int, SSL_CTX*, const char*)                                                              \
  F(SSL_CTX_set_client_hello_cb, void, SSL_CTX*, int (*)(SSL*, int*, void*), void*)                                    \
  F(SSL_CTX_set_options, uint64_t, SSL_CTX*, uint64_t)                                                                 \
  F(SSL_CTX_use_PrivateKey, int, SSL_CTX*, EVP_PKEY*)                                                                  \
  F(SSL_CTX_use_certificate, int, SSL_CTX*, X509*)                                                                     \
  F(SSL_SESSION_free, void, SSL_SESSION*)                                                                              \
  F(SSL_SESSION_is_resumable, int, const SSL_SESSION*)                                                                 \
  F(SSL_certs_clear, void, SSL*)                                                                                       \
  F(SSL_client_hello_get0_ext, int, SSL*, unsigned, const unsigned char**, size_t*)                                    \
  F(SSL_ctrl, long, SSL*, int, long, void*)                                                                            \
  F(SSL_do_handshake, int, SSL*)                                                                                       \
  F(SSL_dup_CA_list, stack_st_X509_NAME*, const stack_st_X509_NAME*)                                                   \
  F(SSL_free, void, SSL*)                                                                                              \
  F(SSL_get0_alpn_selected, void, const SSL*, const unsigned char**, unsigned*)                                        \
  F(SSL_get0_peer_certificate, X509*, const SSL*)                                                                      \
  F(SSL_get0_verified_chain, stack_st_X509*, const SSL*)                                                               \
  F(SSL_get_current_cipher, const SSL_CIPHER*, const SSL*)                                                             \
  F(SSL_get_error, int, const SSL*, int)                                                                               \
  F(SSL_get_rbio, BIO*, const SSL*)                                                                                    \
  F(SSL_get_session, SSL_SESSION*, const SSL*)                                                                         \
  F(SSL_get_verify_result, long, const SSL*)                                                                           \
  F(SSL_get_version, const char*, const SSL*)                                                                          \
  F(SSL_has_pending, int, const SSL*)                                                                                  \
  F(SSL_new, SSL*, SSL_CTX*)                                                                                           \
  F(SSL_read, int, SSL*, void*, int)                                                                                   \
  F(SSL_select_next_proto, int, unsigned char**, unsigned char*, const unsigned char*, unsigned, const unsigned char*, \
    unsigned)                                                                                                          \
  F(SSL_session_reused, int, const SSL*)                                                                               \
  F(SSL_set_accept_state, void, SSL*)                                                                                  \
  F(SSL_set_alpn_protos, int, SSL*, const unsigned char*, unsigned)                                                    \
  F(SSL_set_bio, void, SSL*, BIO*, BIO*)                                                                               \
  F(SSL_set_client_CA_list, void, SSL*, stack_st_X509_NAME*)                                                           \
  F(SSL_set_connect_state, void, SSL*)                                                                                 \
  F(SSL_set_session, int, SSL*, SSL_SESSION*)                                                                          \
  F(SSL_set_session_id_context, int, SSL*, const unsigned char*, unsigned)                                             \
  F(SSL_set_verify, void, SSL*, int, int (*)(int, X509_STORE_CTX*))                                                    \
  F(SSL_shutdown, int, SSL*)                                                                                           \
  F(SSL_use_cert_and_key, int, SSL*, X509*, EVP_PKEY*, stack_st_X509*, int)                                            \
  F(SSL_write, int, SSL*, const void*, int)                                                                            \
  F(TLS_method, const SSL_METHOD*, void)                                                                               \
  F(X509_CRL_free, void, X509_CRL*)                                                                                    \
  F(X509_STORE_add_cert, int, X509_STORE*, X509*)                                                                      \
  F(X509_STORE_add_crl, int, X509_STORE*, X509_CRL*)                                                                   \
  F(X509_STORE_get1_all_certs, stack_st_X509*, X509_STORE*)                                                            \
  F(X509_STORE_set_flags, int, X509_STORE*, unsigned long)                                                             \
  F(X509_free, void, X509*)                                                                                            \
  F(X509_verify_cert_error_string, const char*, long)                                                                  \
  F(d2i_PKCS12_bio, PKCS12*, BIO*, PKCS12**)                                                                           \
  F(d2i_SSL_SESSION, SSL_SESSION*, SSL_SESSION**, const unsigned char**, long)                                         \
  F(i2d_SSL_SESSION, int, const SSL_SESSION*, unsigned char**)                                                         \
  F(i2d_X509, int, const X509*, unsigned char**)

// Each constant is OpenSSL's macro with a k in front.
#define BUFDUPLEX_OPENSSL_CONSTANTS(C)         \
  C(BIO_CTRL_FLUSH, 11)                        \
  C(BIO_FLAGS_READ, 1)                         \
  C(BIO_FLAGS_SHOULD_RETRY, 8)                 \
  C(BIO_TYPE_SOURCE_SINK, 0x400)               \
  C(SSL_CERT_SET_FIRST, 1)                     \
  C(SSL_CERT_SET_NEXT, 2)                      \
  C(SSL_CLIENT_HELLO_RETRY, -1)                \
  C(SSL_CLIENT_HELLO_SUCCESS, 1)               \
  C(SSL_CTRL_CHAIN, 88)                        \
  C(SSL_CTRL_CHAIN_CERT, 89)                   \
  C(SSL_CTRL_GET_CHAIN_CERTS, 115)             \
  C(SSL_CTRL_GET_PEER_TMP_KEY, 109)            \
  C(SSL_CTRL_MODE, 33)                         \
  C(SSL_CTRL_SET_CHAIN_CERT_STORE, 107)        \
  C(SSL_CTRL_SET_CURRENT_CERT, 117)            \
  C(SSL_CTRL_SET_GROUPS_LIST, 92)              \
  C(SSL_CTRL_SET_MAX_PROTO_VERSION, 124)       \
  C(SSL_CTRL_SET_MIN_PROTO_VERSION, 123)       \
  C(SSL_CTRL_SET_READ_AHEAD, 41)               \
  C(SSL_CTRL_SET_SESS_CACHE_MODE, 44)          \
  C(SSL_CTRL_SET_TLSEXT_HOSTNAME, 55)          \
  C(SSL_CTRL_SET_TLSEXT_TICKET_KEYS, 59)       \
  C(SSL_CTRL_SET_VERIFY_CERT_STORE, 106)       \
  C(SSL_ERROR_WANT_CLIENT_HELLO_CB, 11)        \
  C(SSL_ERROR_WANT_READ, 2)                    \
  C(SSL_ERROR_ZERO_RETURN, 6)                  \
  C(SSL_MODE_RELEASE_BUFFERS, 0x10)            \
  C(SSL_OP_CIPHER_SERVER_PREFERENCE, 0x400000) \
  C(SSL_OP_NO_RENEGOTIATION, 0x40000000)       \
  C(SSL_SESS_CACHE_OFF, 0)                     \
  C(SSL_TLSEXT_ERR_ALERT_FATAL, 2)             \
  C(SSL_TLSEXT_ERR_NOACK, 3)                   \
  C(SSL_TLSEXT_ERR_OK, 0)                      \
  C(SSL_VERIFY_FAIL_IF_NO_PEER_CERT, 2)        \
  C(SSL_VERIFY_NONE, 0)                        \
  C(SSL_VERIFY_PEER, 1)                        \
  C(OPENSSL_NPN_NEGOTIATED, 1)                 \
  C(PEM_R_NO_START_LINE, 108)                  \
  C(ERR_REASON_MASK, 0x7FFFFF)                 \
  C(TLSEXT_NAMETYPE_host_name, 0)              \
  C(TLSEXT_TYPE_server_name, 0)                \
  C(X509_V_FLAG_CRL_CHECK, 4)                  \
  C(X509_V_FLAG_CRL_CHECK_ALL, 8)

namespace bufduplex::openssl {

using PasswordCallback = int (*)(char*, int, int, void*);
using AlpnCallback = int (*)(SSL*, const unsigned char**, unsigned char*, const unsigned char*, unsigned, void*);

// NOLINTBEGIN(cppcoreguidelines-avoid-non-const-global-variables): load() sets them, once.
#define BUFDUPLEX_DECLARE(name, Result, ...) inline Result (*name)(__VA_ARGS__) = nullptr;
BUFDUPLEX_OPENSSL_FUNCTIONS(BUFDUPLEX_DECLARE)
#undef BUFDUPLEX_DECLARE

// Adds what Node checks in a chain beyond OpenSSL, such as its list of compromised keys. Null in a Node without that.
inline void (*install_node_checks)(SSL_CTX*) = nullptr;
// NOLINTEND(cppcoreguidelines-avoid-non-const-global-variables)

#define BUFDUPLEX_DECLARE(name, value) constexpr int k##name = value;
BUFDUPLEX_OPENSSL_CONSTANTS(BUFDUPLEX_DECLARE)
#undef BUFDUPLEX_DECLARE
// NOLINTEND(readability-identifier-naming, cppcoreguidelines-macro-usage, bugprone-macro-parentheses)

// Whether the process has OpenSSL 3 with every function above. Nothing else here may be used unless it has.
bool load();

template <auto& kFree>
struct Free {
  void operator()(auto* object) const { kFree(object); }
};

template <typename Object, auto& kFree>
using Owned = std::unique_ptr<Object, Free<kFree>>;

// The thread's error queue is shared with node:crypto. A stale entry would be taken for ours, and ours for Node's.
class ErrorScope {
 public:
  ErrorScope() { clear(); }
  ErrorScope(const ErrorScope&) = delete;
  ErrorScope& operator=(const ErrorScope&) = delete;
  ~ErrorScope() { clear(); }

  // Why the last call failed. The text is static.
  static const char* reason() {
    const char* text = ERR_reason_error_string(ERR_peek_error());
    return text != nullptr ? text : "internal error";
  }

 private:
  // Looking is much cheaper than clearing.
  static void clear() {
    if (ERR_peek_error() != 0) ERR_clear_error();
  }
};

// Calls `visit` with each certificate. A null stack is empty.
void for_each(stack_st_X509* certificates, auto visit) {
  const auto* stack = reinterpret_cast<OPENSSL_STACK*>(certificates);
  for (int index = 0; index < OPENSSL_sk_num(stack); ++index) visit(static_cast<X509*>(OPENSSL_sk_value(stack, index)));
}

}  // namespace bufduplex::openssl
