#pragma once

#include <sys/types.h>
#include <sys/uio.h>

#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <span>
#include <string>
#include <vector>

#include "openssl.h"
#include "tls_context.h"

namespace bufduplex {

// TLS over a socket that it does not own. Its calls answer as the socket's would, and none blocks.
//
// OpenSSL writes to memory and is never told to wait, so plaintext that was taken is taken for good. What the kernel
// has no room for stays here, and whoever polls the socket calls flush() until it has gone.
class TlsSession {
 public:
  // The numbers in this group are shared with lib/tls/native-session.ts.
  enum class Role : int { kClient, kServer, kServerAskingForCertificate, kServerRequiringCertificate };
  // The client has named a server, and the handshake waits for select().
  static constexpr int kWantsContext = 1;
  // TLS itself has failed, and failure() says why.
  static constexpr int kFailed = -EPROTO;
  // The input ended without close_notify.
  static constexpr int kTruncated = -EBADMSG;

  struct Settings {
    Role role = Role::kClient;
    bool selects_context = false;
    std::string servername;
    // In the wire format of ALPN.
    std::span<const std::byte> protocols;
    // A session to resume. One that cannot be read is ignored.
    std::span<const std::byte> saved_session;
    // Ciphertext that has left the kernel already.
    std::span<const std::byte> unread;
  };

  // Once for each context, before its first session.
  static void prepare(const TlsContext& context);
  // Null on failure.
  static std::unique_ptr<TlsSession> create(int fd, const TlsContext& context, const Settings& settings);

  // 0 when it is complete. The peer's certificate has then been examined, but accepting it is up to the caller.
  int handshake();
  // Null keeps the context that the session began with.
  int select(const TlsContext* context);

  ssize_t receive(std::span<iovec> targets);
  ssize_t send(std::span<const iovec> chunks);
  // Sends close_notify, and a FIN behind it. After a failure of TLS, the FIN alone.
  int end();
  // 0 once the kernel has all output.
  int flush();

  // Makes a bare FIN read as the end.
  void allow_truncation() { requires_close_notify_ = false; }

  // Whether receive() has an answer that the socket's readiness may not show.
  [[nodiscard]] bool holds_input() const { return holds_input_; }
  // The ciphertext that waits for room in the kernel.
  [[nodiscard]] size_t unsent() const { return socket_error_ == 0 ? output_.size() : 0; }
  // Like the kernel's count of unacknowledged bytes, with what waits here and without the records behind the last data.
  [[nodiscard]] int unacknowledged() const;
  // The socket's error, or 0. The kernel gives it to one call only, which may have been a flush that nobody waited for.
  int take_error();
  // The same, without asking the kernel.
  [[nodiscard]] int known_error() const;
  [[nodiscard]] const char* failure() const { return failure_; }
  [[nodiscard]] const std::string& servername() const { return servername_; }
  [[nodiscard]] SSL* ssl() const { return ssl_.get(); }

 private:
  enum class Phase : uint8_t { kAwaitingHello, kAwaitingContext, kHandshaking, kEstablished };
  enum class Output : uint8_t { kOpen, kEnding, kEnded };

  static const BIO_METHOD* bio_method();
  static TlsSession& of(BIO* bio);
  static int on_client_hello(SSL* ssl, int* alert, void* unused);
  static int on_alpn(SSL* ssl, const unsigned char** chosen, unsigned char* chosen_size, const unsigned char* offered,
                     unsigned offered_size, void* unused);

  bool start_client(const Settings& settings);
  int read_ciphertext(std::span<std::byte> target);
  bool write_ciphertext(std::span<const std::byte> bytes);
  size_t decrypt(std::span<std::byte> target);
  size_t encrypt(std::span<const iovec>& chunks, size_t& offset);
  void start_reading();
  void note_stop(int result);
  [[nodiscard]] bool has_buffered_input() const;
  [[nodiscard]] int input_outcome() const;

  openssl::Owned<SSL, openssl::SSL_free> ssl_;
  std::vector<std::byte> unread_;
  std::vector<std::byte> output_;
  std::vector<std::byte> protocols_;
  std::string servername_;
  const char* failure_ = nullptr;
  // The ciphertext that was made after the last data.
  size_t trailer_ = 0;
  int fd_ = -1;
  int socket_error_ = 0;
  // Why no more input can be decrypted: 0 for close_notify, or an error. -EAGAIN until then.
  int input_end_ = -EAGAIN;
  // The last answer of the kernel, if it was no input.
  int last_read_ = -EAGAIN;
  int reads_left_ = 0;
  Phase phase_ = Phase::kHandshaking;
  Output output_state_ = Output::kOpen;
  bool selects_context_ = false;
  bool requires_close_notify_ = true;
  bool kernel_drained_ = false;
  bool holds_input_ = false;
};

}  // namespace bufduplex
