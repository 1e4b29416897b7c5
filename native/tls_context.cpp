#include "tls_context.h"

#include <climits>

namespace bufduplex {

using namespace openssl;

namespace {

using Certificate = Owned<X509, X509_free>;
using Key = Owned<EVP_PKEY, EVP_PKEY_free>;

struct FreeCertificates {
  void operator()(stack_st_X509* certificates) const {
    for_each(certificates, X509_free);
    OPENSSL_sk_free(reinterpret_cast<OPENSSL_STACK*>(certificates));
  }
};
using Certificates = std::unique_ptr<stack_st_X509, FreeCertificates>;

// With no callback, OpenSSL takes the last argument as the passphrase. With neither it would ask on the terminal.
template <typename Object>
Object* read_pem(Object* (*read)(BIO*, Object**, PasswordCallback, void*), BIO* pem, std::string passphrase = "") {
  return read(pem, nullptr, nullptr, passphrase.data());
}

}  // namespace

std::unique_ptr<TlsContext> TlsContext::create(const Settings& settings) {
  auto self = std::make_unique<TlsContext>();
  self->context_.reset(SSL_CTX_new(TLS_method()));
  self->id_ = settings.id;
  SSL_CTX* context = self->get();
  if (context == nullptr) return nullptr;
  if (install_node_checks != nullptr) install_node_checks(context);
  SSL_CTX_set_options(context, unsigned{kSSL_OP_NO_RENEGOTIATION} | unsigned{kSSL_OP_CIPHER_SERVER_PREFERENCE});
  SSL_CTX_ctrl(context, kSSL_CTRL_MODE, kSSL_MODE_RELEASE_BUFFERS, nullptr);
  SSL_CTX_ctrl(context, kSSL_CTRL_SET_READ_AHEAD, 1, nullptr);
  // Sessions resume by ticket, so a server keeps nothing of a client that has left.
  SSL_CTX_ctrl(context, kSSL_CTRL_SET_SESS_CACHE_MODE, kSSL_SESS_CACHE_OFF, nullptr);

  std::string groups = settings.groups;
  const std::span<std::byte> keys = settings.ticket_keys;
  const bool done =
      self->control(kSSL_CTRL_SET_MIN_PROTO_VERSION, settings.min_version) &&
      self->control(kSSL_CTRL_SET_MAX_PROTO_VERSION, settings.max_version) &&
      (settings.suites.empty() || SSL_CTX_set_ciphersuites(context, settings.suites.c_str()) == 1) &&
      (settings.ciphers.empty() || SSL_CTX_set_cipher_list(context, settings.ciphers.c_str()) == 1) &&
      (groups.empty() || self->control(kSSL_CTRL_SET_GROUPS_LIST, 0, groups.data())) &&
      (keys.empty() || self->control(kSSL_CTRL_SET_TLSEXT_TICKET_KEYS, static_cast<long>(keys.size()), keys.data()));
  return done ? std::move(self) : nullptr;
}

bool TlsContext::add(Part part, std::span<const std::byte> bytes, const std::string& passphrase) {
  if (bytes.size() > INT_MAX) return false;
  const Owned<BIO, BIO_free> source(BIO_new_mem_buf(bytes.data(), static_cast<int>(bytes.size())));
  if (!source) return false;
  switch (part) {
    case Part::kAuthorities:
      return add_authorities(source.get());
    case Part::kCertificate:
      return add_certificate(source.get());
    case Part::kKey:
      return add_key(source.get(), passphrase);
    case Part::kCrl:
      return add_crl(source.get());
    case Part::kPfx:
      return add_pfx(source.get(), passphrase);
  }
  return false;
}

bool TlsContext::trust(const TlsContext& roots, bool copy) {
  if (!copy) {
    SSL_CTX_set1_cert_store(get(), roots.store());
    return true;
  }
  const Certificates certificates(X509_STORE_get1_all_certs(roots.store()));
  bool done = certificates != nullptr;
  for_each(certificates.get(), [&](X509* root) { done = done && X509_STORE_add_cert(store(), root) == 1; });
  return done;
}

bool TlsContext::apply_to(SSL* ssl) const {
  SSL_certs_clear(ssl);
  // There is one certificate for each type of key.
  for (int which = kSSL_CERT_SET_FIRST; control(kSSL_CTRL_SET_CURRENT_CERT, which); which = kSSL_CERT_SET_NEXT) {
    stack_st_X509* chain = nullptr;
    if (!control(kSSL_CTRL_GET_CHAIN_CERTS, 0, static_cast<void*>(&chain)) ||
        SSL_use_cert_and_key(ssl, SSL_CTX_get0_certificate(get()), SSL_CTX_get0_privatekey(get()), chain, 1) != 1) {
      return false;
    }
  }
  SSL_set_client_CA_list(ssl, SSL_dup_CA_list(SSL_CTX_get_client_CA_list(get())));
  return SSL_ctrl(ssl, kSSL_CTRL_SET_VERIFY_CERT_STORE, 1, store()) == 1 &&
         SSL_ctrl(ssl, kSSL_CTRL_SET_CHAIN_CERT_STORE, 1, store()) == 1 && apply_id_to(ssl);
}

bool TlsContext::apply_id_to(SSL* ssl) const {
  const auto* id = reinterpret_cast<const unsigned char*>(id_.data());
  return SSL_set_session_id_context(ssl, id, static_cast<unsigned>(id_.size())) == 1;
}

bool TlsContext::add_authority(X509* certificate) {
  return X509_STORE_add_cert(store(), certificate) == 1 && SSL_CTX_add_client_CA(get(), certificate) == 1;
}

// As in Node, the list ends at the first entry that cannot be read.
bool TlsContext::add_authorities(BIO* pem) {
  while (const Certificate certificate{read_pem(PEM_read_bio_X509_AUX, pem)}) {
    if (!add_authority(certificate.get())) return false;
  }
  return true;
}

bool TlsContext::add_certificate(BIO* pem) {
  const Certificate leaf(read_pem(PEM_read_bio_X509_AUX, pem));
  if (!leaf || !use_certificate(leaf.get())) return false;
  while (const Certificate issuer{read_pem(PEM_read_bio_X509, pem)}) {
    if (!control(kSSL_CTRL_CHAIN_CERT, 1, issuer.get())) return false;
  }
  return (ERR_peek_last_error() & unsigned{kERR_REASON_MASK}) == kPEM_R_NO_START_LINE;
}

// NOLINTNEXTLINE(readability-make-member-function-const): it changes the context.
bool TlsContext::add_key(BIO* pem, const std::string& passphrase) {
  const Key key(read_pem(PEM_read_bio_PrivateKey, pem, passphrase));
  return key && SSL_CTX_use_PrivateKey(get(), key.get()) == 1;
}

bool TlsContext::add_crl(BIO* pem) {
  const Owned<X509_CRL, X509_CRL_free> crl(read_pem(PEM_read_bio_X509_CRL, pem));
  return crl && X509_STORE_add_crl(store(), crl.get()) == 1 &&
         X509_STORE_set_flags(store(), unsigned{kX509_V_FLAG_CRL_CHECK} | unsigned{kX509_V_FLAG_CRL_CHECK_ALL}) == 1;
}

// As in Node, the archive's other certificates are both sent and trusted.
bool TlsContext::add_pfx(BIO* der, const std::string& passphrase) {
  const Owned<PKCS12, PKCS12_free> archive(d2i_PKCS12_bio(der, nullptr));
  EVP_PKEY* parsed_key = nullptr;
  X509* parsed_leaf = nullptr;
  stack_st_X509* parsed_issuers = nullptr;
  if (!archive || PKCS12_parse(archive.get(), passphrase.c_str(), &parsed_key, &parsed_leaf, &parsed_issuers) != 1) {
    return false;
  }
  const Key key(parsed_key);
  const Certificate leaf(parsed_leaf);
  const Certificates issuers(parsed_issuers);
  bool done = key && leaf && use_certificate(leaf.get()) && SSL_CTX_use_PrivateKey(get(), key.get()) == 1;
  for_each(issuers.get(),
           [&](X509* issuer) { done = done && control(kSSL_CTRL_CHAIN_CERT, 1, issuer) && add_authority(issuer); });
  return done;
}

// It starts with no chain, even if it replaces a certificate that had one.
// NOLINTNEXTLINE(readability-make-member-function-const): it changes the context.
bool TlsContext::use_certificate(X509* certificate) {
  return SSL_CTX_use_certificate(get(), certificate) == 1 && control(kSSL_CTRL_CHAIN, 0);
}

bool TlsContext::control(int command, long number, void* pointer) const {
  return SSL_CTX_ctrl(get(), command, number, pointer) == 1;
}

}  // namespace bufduplex
