#pragma once

#include <cstddef>
#include <memory>
#include <span>
#include <string>

#include "openssl.h"

namespace bufduplex {

// Credentials, trust and protocol limits that sessions share. It is filled before its first session, which then keeps
// alive what it needs. A call that fails leaves the reason in OpenSSL's error queue.
class TlsContext {
 public:
  struct Settings {
    int min_version = 0;
    int max_version = 0;
    // Each of these three is left as OpenSSL has it when empty.
    std::string ciphers;
    std::string suites;
    std::string groups;
    // 80 bytes, or none for random keys.
    std::span<std::byte> ticket_keys;
    // A server resumes only the sessions that were made under the same id. At most 32 bytes.
    std::string id;
  };

  // The numbers are shared with lib/tls/credentials.ts.
  enum class Part : int { kAuthorities, kCertificate, kKey, kCrl, kPfx };

  static std::unique_ptr<TlsContext> create(const Settings& settings);

  bool add(Part part, std::span<const std::byte> bytes, const std::string& passphrase);
  // Trusts what `roots` does. Unless that is a copy, no authority, CRL or pfx may be added afterwards.
  bool trust(const TlsContext& roots, bool copy);

  // Makes a server's session use these certificates and this trust. Its protocol limits stay.
  [[nodiscard]] bool apply_to(SSL* ssl) const;
  [[nodiscard]] bool apply_id_to(SSL* ssl) const;

  [[nodiscard]] SSL_CTX* get() const { return context_.get(); }

 private:
  bool add_authority(X509* certificate);
  bool add_authorities(BIO* pem);
  bool add_certificate(BIO* pem);
  bool add_key(BIO* pem, const std::string& passphrase);
  bool add_crl(BIO* pem);
  bool add_pfx(BIO* der, const std::string& passphrase);
  bool use_certificate(X509* certificate);
  [[nodiscard]] bool control(int command, long number, void* pointer = nullptr) const;
  [[nodiscard]] X509_STORE* store() const { return openssl::SSL_CTX_get_cert_store(get()); }

  openssl::Owned<SSL_CTX, openssl::SSL_CTX_free> context_;
  std::string id_;
};

}  // namespace bufduplex
