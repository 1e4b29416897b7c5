#include "tls_session.h"

#include <sys/socket.h>

#include <algorithm>
#include <array>
#include <cstring>

#include "platform.h"
#include "sys.h"

namespace bufduplex {

using namespace openssl;

namespace {

constexpr size_t kRecordSize = size_t{16} << 10U;
constexpr size_t kRecordOverhead = 128;
// The plaintext of one system call, and so the most that waits here for a slow peer.
constexpr size_t kSendSize = 4 * kRecordSize;
// These two keep one peer from holding the thread, also with records that carry no data.
constexpr size_t kMaxSendPerCall = 16 * kSendSize;
constexpr int kMaxReadsPerCall = 16;
// A peer that draws replies, such as warning alerts, and never reads them, is cut off here.
constexpr size_t kMaxOutput = size_t{1} << 20U;
constexpr int kRetryRead = unsigned{kBIO_FLAGS_READ} | unsigned{kBIO_FLAGS_SHOULD_RETRY};

const unsigned char* octets(std::span<const std::byte> bytes) {
  return reinterpret_cast<const unsigned char*>(bytes.data());
}

std::span<std::byte> bytes_of(const iovec& part) { return {static_cast<std::byte*>(part.iov_base), part.iov_len}; }

bool is_transient(ssize_t result) { return result == -EAGAIN || result == -ENOBUFS || result == -ENOMEM; }

// The name in a ClientHello (RFC 6066, section 3). Empty if there is none, or if OpenSSL is about to refuse it.
std::string requested_name(SSL* ssl) {
  constexpr size_t kHeader = 5;
  constexpr size_t kMaxName = 255;
  const unsigned char* extension = nullptr;
  size_t size = 0;
  if (SSL_client_hello_get0_ext(ssl, kTLSEXT_TYPE_server_name, &extension, &size) != 1 || size <= kHeader) return {};
  const std::string name(extension + kHeader, extension + size);
  const bool well_formed = name.size() <= kMaxName && extension[3] == 0 && extension[4] == name.size();
  return well_formed && name.find('\0') == std::string::npos ? name : std::string();
}

int verify_mode(TlsSession::Role role) {
  if (role == TlsSession::Role::kServer) return kSSL_VERIFY_NONE;
  if (role != TlsSession::Role::kServerRequiringCertificate) return kSSL_VERIFY_PEER;
  return unsigned{kSSL_VERIFY_PEER} | unsigned{kSSL_VERIFY_FAIL_IF_NO_PEER_CERT};
}

}  // namespace

void TlsSession::prepare(const TlsContext& context) {
  SSL_CTX_set_client_hello_cb(context.get(), on_client_hello, nullptr);
  SSL_CTX_set_alpn_select_cb(context.get(), on_alpn, nullptr);
}

std::unique_ptr<TlsSession> TlsSession::create(int fd, const TlsContext& context, const Settings& settings) {
  const ErrorScope errors;
  auto self = std::make_unique<TlsSession>();
  self->fd_ = fd;
  self->unread_.assign(settings.unread.begin(), settings.unread.end());
  self->ssl_.reset(SSL_new(context.get()));
  SSL* ssl = self->ssl();
  BIO* bio = ssl != nullptr && bio_method() != nullptr ? BIO_new(bio_method()) : nullptr;
  if (bio == nullptr) return nullptr;
  BIO_set_data(bio, self.get());
  BIO_set_init(bio, 1);
  SSL_set_bio(ssl, bio, bio);
  // As in Node, a fault in the chain lets the handshake go on, and the last one is the verify result.
  SSL_set_verify(ssl, verify_mode(settings.role), [](int /*valid*/, X509_STORE_CTX* /*chain*/) { return 1; });
  if (settings.role == Role::kClient) return self->start_client(settings) ? std::move(self) : nullptr;

  SSL_set_accept_state(ssl);
  self->phase_ = Phase::kAwaitingHello;
  self->selects_context_ = settings.selects_context;
  self->protocols_.assign(settings.protocols.begin(), settings.protocols.end());
  return context.apply_id_to(ssl) ? std::move(self) : nullptr;
}

bool TlsSession::start_client(const Settings& settings) {
  SSL_set_connect_state(ssl());
  servername_ = settings.servername;
  if (const unsigned char* der = octets(settings.saved_session); !settings.saved_session.empty()) {
    const auto size = static_cast<long>(settings.saved_session.size());
    const Owned<SSL_SESSION, SSL_SESSION_free> session(d2i_SSL_SESSION(nullptr, &der, size));
    if (session) SSL_set_session(ssl(), session.get());
  }
  const auto protocols_size = static_cast<unsigned>(settings.protocols.size());
  return SSL_set_alpn_protos(ssl(), octets(settings.protocols), protocols_size) == 0 &&
         (servername_.empty() ||
          SSL_ctrl(ssl(), kSSL_CTRL_SET_TLSEXT_HOSTNAME, kTLSEXT_NAMETYPE_host_name, servername_.data()) == 1);
}

// OpenSSL's own socket BIO would raise SIGPIPE. Every thread shares this one, for the life of the process.
const BIO_METHOD* TlsSession::bio_method() {
  static const BIO_METHOD* const shared = [] {
    BIO_METHOD* method = BIO_meth_new(kBIO_TYPE_SOURCE_SINK, "bufduplex");
    if (method == nullptr) return method;
    BIO_meth_set_read(method, [](BIO* bio, char* target, int size) {
      const int count = of(bio).read_ciphertext({reinterpret_cast<std::byte*>(target), static_cast<size_t>(size)});
      (count < 0 ? BIO_set_flags : BIO_clear_flags)(bio, kRetryRead);
      return count;
    });
    BIO_meth_set_write(method, [](BIO* bio, const char* bytes, int size) {
      BIO_clear_flags(bio, kRetryRead);
      return of(bio).write_ciphertext(std::as_bytes(std::span(bytes, static_cast<size_t>(size)))) ? size : -1;
    });
    BIO_meth_set_ctrl(method, [](BIO* /*bio*/, int command, long /*number*/, void* /*pointer*/) {
      return command == kBIO_CTRL_FLUSH ? 1L : 0L;
    });
    return method;
  }();
  return shared;
}

TlsSession& TlsSession::of(BIO* bio) { return *static_cast<TlsSession*>(BIO_get_data(bio)); }

// This runs before a ticket is looked at, so a session resumes only under the context that the name selects.
int TlsSession::on_client_hello(SSL* ssl, int* /*alert*/, void* /*unused*/) {
  TlsSession& self = of(SSL_get_rbio(ssl));
  if (self.phase_ == Phase::kAwaitingHello) {
    self.servername_ = requested_name(ssl);
    self.phase_ = self.selects_context_ && !self.servername_.empty() ? Phase::kAwaitingContext : Phase::kHandshaking;
  }
  return self.phase_ == Phase::kAwaitingContext ? kSSL_CLIENT_HELLO_RETRY : kSSL_CLIENT_HELLO_SUCCESS;
}

int TlsSession::on_alpn(SSL* ssl, const unsigned char** chosen, unsigned char* chosen_size,
                        const unsigned char* offered, unsigned offered_size, void* /*unused*/) {
  const std::vector<std::byte>& ours = of(SSL_get_rbio(ssl)).protocols_;
  if (ours.empty()) return kSSL_TLSEXT_ERR_NOACK;
  unsigned char* match = nullptr;
  const int outcome = SSL_select_next_proto(&match, chosen_size, octets(ours), static_cast<unsigned>(ours.size()),
                                            offered, offered_size);
  *chosen = match;
  return outcome == kOPENSSL_NPN_NEGOTIATED ? kSSL_TLSEXT_ERR_OK : kSSL_TLSEXT_ERR_ALERT_FATAL;
}

// To OpenSSL, an end or an error is only "not now". Otherwise it would give up the output too.
int TlsSession::read_ciphertext(std::span<std::byte> target) {
  if (!unread_.empty()) {
    const auto count = static_cast<std::ptrdiff_t>(std::min(unread_.size(), target.size()));
    std::copy_n(unread_.begin(), count, target.begin());
    unread_ = std::vector<std::byte>(unread_.begin() + count, unread_.end());
    return static_cast<int>(count);
  }
  if (reads_left_ == 0) return -1;
  --reads_left_;
  const auto count = static_cast<int>(sys::receive(fd_, target));
  kernel_drained_ = count < static_cast<int>(target.size());
  if (count > 0) return count;
  last_read_ = count;
  return -1;
}

bool TlsSession::write_ciphertext(std::span<const std::byte> bytes) {
  if (output_state_ == Output::kEnded || socket_error_ != 0) return true;
  if (output_.size() > kMaxOutput) return false;
  output_.insert(output_.end(), bytes.begin(), bytes.end());
  trailer_ += bytes.size();
  return true;
}

int TlsSession::handshake() {
  if (phase_ == Phase::kEstablished) return 0;
  if (input_end_ != -EAGAIN) return input_end_;
  const ErrorScope errors;
  start_reading();
  const int result = SSL_do_handshake(ssl());
  if (result == 1) {
    phase_ = Phase::kEstablished;
    holds_input_ = has_buffered_input();
  } else if (SSL_get_error(ssl(), result) != kSSL_ERROR_WANT_CLIENT_HELLO_CB) {
    note_stop(result);
    if (input_end_ == 0) input_end_ = kTruncated;
  }
  flush();
  if (result == 1) return 0;
  return phase_ == Phase::kAwaitingContext ? kWantsContext : input_end_;
}

int TlsSession::select(const TlsContext* context) {
  if (phase_ != Phase::kAwaitingContext) return -EINVAL;
  const ErrorScope errors;
  phase_ = Phase::kHandshaking;
  if (context == nullptr || context->apply_to(ssl())) return 0;
  failure_ = ErrorScope::reason();
  return input_end_ = kFailed;
}

void TlsSession::start_reading() {
  reads_left_ = kMaxReadsPerCall;
  last_read_ = -EAGAIN;
  kernel_drained_ = false;
}

// Notes why a call into OpenSSL got no further, if that is for good.
void TlsSession::note_stop(int result) {
  const int error = SSL_get_error(ssl(), result);
  if (error == kSSL_ERROR_ZERO_RETURN) {
    input_end_ = 0;
  } else if (error != kSSL_ERROR_WANT_READ) {
    failure_ = ErrorScope::reason();
    input_end_ = kFailed;
  } else if (last_read_ == 0) {
    // EPIPE means that a real FIN came first. After any other error the kernel only feigns one.
    input_end_ = socket_error_ == 0 || socket_error_ == -EPIPE ? kTruncated : socket_error_;
  } else if (!is_transient(last_read_)) {
    input_end_ = last_read_;
  }
}

bool TlsSession::has_buffered_input() const { return !unread_.empty() || SSL_has_pending(ssl()) == 1; }

int TlsSession::input_outcome() const { return input_end_ == kTruncated && !requires_close_notify_ ? 0 : input_end_; }

ssize_t TlsSession::receive(std::span<iovec> targets) {
  if (phase_ != Phase::kEstablished) return -ENOTCONN;
  const ErrorScope errors;
  start_reading();
  size_t total = 0;
  bool full = true;
  for (const iovec& target : targets) {
    const size_t count = decrypt(bytes_of(target));
    total += count;
    full = count == target.iov_len;
    if (!full) break;
  }
  // An end or an error that is behind this input has yet to be told.
  holds_input_ = input_end_ == -EAGAIN ? full && has_buffered_input() : total > 0;
  if (unsent() > 0) flush();
  if (total > 0) return static_cast<ssize_t>(total);
  return input_end_ == -EAGAIN && is_transient(last_read_) ? last_read_ : input_outcome();
}

size_t TlsSession::decrypt(std::span<std::byte> target) {
  size_t total = 0;
  while (total < target.size() && input_end_ == -EAGAIN) {
    // After a short read the next would only find nothing.
    if (total > 0 && kernel_drained_ && !has_buffered_input()) break;
    const int count = SSL_read(ssl(), &target[total], static_cast<int>(std::min(target.size() - total, kRecordSize)));
    if (count <= 0) {
      note_stop(count);
      break;
    }
    total += static_cast<size_t>(count);
  }
  return total;
}

ssize_t TlsSession::send(std::span<const iovec> chunks) {
  if (phase_ != Phase::kEstablished) return -ENOTCONN;
  if (output_state_ != Output::kOpen) return -EPIPE;
  const ErrorScope errors;
  size_t total = 0;
  size_t offset = 0;
  int state = flush();
  while (state == 0 && failure_ == nullptr && !chunks.empty() && total < kMaxSendPerCall) {
    const size_t count = encrypt(chunks, offset);
    state = flush();
    if (state == 0 || state == -EAGAIN) total += count;
  }
  if (total > 0) return static_cast<ssize_t>(total);
  return failure_ != nullptr ? kFailed : state;
}

// Encrypts about one system call's worth, from `offset` in the first chunk on, and moves both past it.
size_t TlsSession::encrypt(std::span<const iovec>& chunks, size_t& offset) {
  const auto take = [&](size_t limit) {
    const std::span<std::byte> rest = bytes_of(chunks.front()).subspan(offset);
    offset = rest.size() > limit ? offset + limit : 0;
    if (rest.size() <= limit) chunks = chunks.subspan(1);
    return rest.first(std::min(rest.size(), limit));
  };
  std::array<std::byte, kRecordSize> gathered;  // NOLINT(cppcoreguidelines-pro-type-member-init): filled up to size.
  size_t total = 0;
  while (!chunks.empty() && total < kSendSize) {
    std::span<std::byte> record = take(kRecordSize);
    // Small chunks share a record.
    if (record.size() < kRecordSize && !chunks.empty()) {
      auto* end = std::ranges::copy(record, gathered.data()).out;
      while (!chunks.empty() && end != gathered.data() + kRecordSize) {
        end = std::ranges::copy(take(static_cast<size_t>(gathered.data() + kRecordSize - end)), end).out;
      }
      record = {gathered.data(), end};
    }
    if (record.empty()) continue;
    if (record.size() == kRecordSize) output_.reserve(kSendSize + 4 * kRecordOverhead);
    if (SSL_write(ssl(), record.data(), static_cast<int>(record.size())) <= 0) {
      failure_ = ErrorScope::reason();
      input_end_ = kFailed;
      break;
    }
    total += record.size();
    trailer_ = 0;
  }
  return total;
}

int TlsSession::end() {
  if (output_state_ == Output::kOpen) {
    const ErrorScope errors;
    if (phase_ == Phase::kEstablished && failure_ == nullptr) SSL_shutdown(ssl());
    output_state_ = Output::kEnding;
    flush();
  }
  return known_error();
}

int TlsSession::flush() {
  if (socket_error_ != 0) return socket_error_;
  if (!output_.empty()) {
    const ssize_t count = sys::send(fd_, std::span<const std::byte>(output_));
    if (count < 0 && !is_transient(count)) return socket_error_ = static_cast<int>(count);
    output_.erase(output_.begin(), output_.begin() + std::max(count, ssize_t{0}));
    if (!output_.empty()) return -EAGAIN;
    // An idle connection keeps no buffer.
    output_ = std::vector<std::byte>();
  }
  if (output_state_ != Output::kEnding) return 0;
  output_state_ = Output::kEnded;
  if (const int error = sys::shutdown(fd_, SHUT_WR); error != 0) {
    const int cause = sys::take_error(fd_);
    socket_error_ = cause != 0 ? cause : error;
  }
  return socket_error_;
}

int TlsSession::unacknowledged() const {
  const size_t all = static_cast<size_t>(std::max(platform::unacknowledged(fd_), 0)) + output_.size();
  return static_cast<int>(all - std::min(all, trailer_));
}

int TlsSession::take_error() {
  if (socket_error_ == 0) socket_error_ = sys::take_error(fd_);
  return known_error();
}

// A peer that has all our data and has closed answers close_notify with a reset, where a FIN would have drawn none.
// That is no failure of the output. Whether the input is whole, reading it tells.
int TlsSession::known_error() const {
  const bool is_reset = socket_error_ == -EPIPE || socket_error_ == -ENOTCONN || socket_error_ == -ECONNRESET;
  // The FIN counts as a byte, and any record is longer.
  return is_reset && output_state_ != Output::kOpen && unacknowledged() <= 1 ? 0 : socket_error_;
}

}  // namespace bufduplex
