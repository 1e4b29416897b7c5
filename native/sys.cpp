#include "sys.h"

#include <fcntl.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/socket.h>

#include "platform.h"
#include "result.h"

namespace bufduplex::sys {
namespace {

// When the buffer is full XNU ignores MSG_DONTWAIT, and goes by O_NONBLOCK, which a child process can clear, or by
// MSG_NBIO, which its public headers leave out.
constexpr int kXnuMsgNbio = 0x20000;
constexpr int kSendFlags = MSG_DONTWAIT | MSG_NOSIGNAL | (platform::kXnu ? kXnuMsgNbio : 0);

// XNU refuses options on a socket that has failed. The next read or write tells of that.
int set(int fd, int level, int name, int value) {
  const int error = result_of([&] { return ::setsockopt(fd, level, name, &value, sizeof value); });
  return platform::kXnu && error == -EINVAL ? 0 : error;
}

int get(int fd, int name) {
  int value = 0;
  socklen_t size = sizeof value;
  return ::getsockopt(fd, SOL_SOCKET, name, &value, &size) == 0 ? value : -errno;
}

int bind_to(int fd, const Address& address) {
  return result_of([&] { return ::bind(fd, address.raw(), address.length); });
}

// Leaving the choice of port to connect lets one port serve many destinations, as it does without a bind.
int bind_source(int fd, const Address& address) {
#ifdef IP_BIND_ADDRESS_NO_PORT
  set(fd, IPPROTO_IP, IP_BIND_ADDRESS_NO_PORT, 1);
#endif
  // As in libuv, a chosen port may be one whose last connection is in TIME-WAIT.
  set(fd, SOL_SOCKET, SO_REUSEADDR, 1);
  return bind_to(fd, address);
}

int set_keep_alive(int fd, int seconds) {
  const int error = seconds > 0 ? set(fd, IPPROTO_TCP, platform::kKeepIdle, seconds) : 0;
  return error != 0 ? error : set(fd, SOL_SOCKET, SO_KEEPALIVE, seconds > 0 ? 1 : 0);
}

// XNU fails a send with EPIPE even when it knows why, and EPIPE would say that the peer had ended first.
ssize_t sent(int fd, ssize_t result) {
  const int reason = platform::kXnu && result == -EPIPE ? take_error(fd) : 0;
  return reason != 0 ? reason : result;
}

bool is_unix(int fd) {
  Address local;
  return local_address(fd, local) == 0 && local.family() == AF_UNIX;
}

// XNU gives up with ENOTCONN at the first direction that has ended. That is a failure only if TCP has lost its peer.
int shutdown_on_xnu(int fd, int how) {
#ifdef SO_NP_EXTENSIONS
  // Without this, once both sides have ended it refuses every option, also the one that makes a reset.
  const so_np_extensions late_options{.npx_flags = SONPX_SETOPTSHUT, .npx_mask = SONPX_SETOPTSHUT};
  ::setsockopt(fd, SOL_SOCKET, SO_NP_EXTENSIONS, &late_options, sizeof late_options);
#endif
  const int error = how == SHUT_RD ? 0 : result_of([&] { return ::shutdown(fd, SHUT_WR); });
  if (how != SHUT_WR) ::shutdown(fd, SHUT_RD);
  Address peer;
  return error == -ENOTCONN && (is_unix(fd) || remote_address(fd, peer) == 0) ? 0 : error;
}

int check_stream(int fd) {
  const int type = get(fd, SO_TYPE);
  if (type == SOCK_STREAM) return 0;
  return type < 0 ? type : -EPROTOTYPE;
}

// macOS does not say whether a socket listens. There, only a connected one is known not to.
int check_listening(int fd) {
  Address peer;
  const int listens = get(fd, SO_ACCEPTCONN);
  if (listens > 0) return 0;
  if (remote_address(fd, peer) == 0) return -EISCONN;
  return listens == 0 ? -EINVAL : 0;
}

Descriptor nonblocking_copy(int fd) {
  Descriptor copy(result_of([&] { return ::fcntl(fd, F_DUPFD_CLOEXEC, 0); }));
  const int error = copy ? set_nonblocking(copy.get()) : 0;
  return error == 0 ? std::move(copy) : Descriptor(error);
}

msghdr message_of(std::span<iovec> segments) {
  msghdr message{};
  message.msg_iov = segments.data();
  message.msg_iovlen = static_cast<decltype(message.msg_iovlen)>(segments.size());
  return message;
}

}  // namespace

Descriptor bind(const Address& address, bool reuse_port, bool ipv6_only) {
  Descriptor socket = platform::open_socket(address.family());
  if (!socket) return socket;
  const int fd = socket.get();
  int error = address.family() == AF_UNIX ? 0 : set(fd, SOL_SOCKET, SO_REUSEADDR, 1);
  if (error == 0 && reuse_port) error = set(fd, SOL_SOCKET, SO_REUSEPORT, 1);
  if (error == 0 && address.family() == AF_INET6) error = set(fd, IPPROTO_IPV6, IPV6_V6ONLY, ipv6_only ? 1 : 0);
  if (error == 0) error = bind_to(fd, address);
  return error == 0 ? std::move(socket) : Descriptor(error);
}

int listen(int fd, int backlog) {
  // XNU takes 0 for the most.
  if (platform::kXnu && backlog == 0) backlog = 1;
  return result_of([&] { return ::listen(fd, backlog); });
}

Descriptor connect(const Address& remote, const Address* local) {
  Descriptor socket = platform::open_socket(remote.family());
  if (!socket) return socket;
  int error = local == nullptr ? 0 : bind_source(socket.get(), *local);
  if (error == 0) error = result_of([&] { return ::connect(socket.get(), remote.raw(), remote.length); });
  // An interrupted connect carries on, so the repeated call finds it under way or done.
  const bool started = error == 0 || error == -EINPROGRESS || error == -EALREADY || error == -EISCONN;
  return started ? std::move(socket) : Descriptor(error);
}

Descriptor duplicate(int fd) {
  Address peer;
  int error = check_stream(fd);
  if (error == 0) error = remote_address(fd, peer);
  if (error != 0) return Descriptor(error);
  Descriptor copy = nonblocking_copy(fd);
  // A linger time that an earlier owner set would make close(2) block.
  const linger off{};
  if (copy) ::setsockopt(copy.get(), SOL_SOCKET, SO_LINGER, &off, sizeof off);
  return copy;
}

Descriptor inherit(int fd, int backlog) {
  int error = check_stream(fd);
  if (error == 0) error = backlog < 0 ? check_listening(fd) : sys::listen(fd, backlog);
  return error == 0 ? nonblocking_copy(fd) : Descriptor(error);
}

int set_nonblocking(int fd) {
  return result_of([&] { return ::fcntl(fd, F_SETFL, O_NONBLOCK); });
}

int local_address(int fd, Address& address) {
  return result_of([&] { return ::getsockname(fd, address.raw(), &address.length); });
}

int remote_address(int fd, Address& address) {
  return result_of([&] { return ::getpeername(fd, address.raw(), &address.length); });
}

int set_option(int fd, Option option, int value) {
  switch (option) {
    case Option::kNoDelay:
      return set(fd, IPPROTO_TCP, TCP_NODELAY, value);
    case Option::kKeepAliveSeconds:
      return set_keep_alive(fd, value);
    case Option::kUserTimeout:
      if (platform::user_timeout_option() < 0) return -ENOTSUP;
      return set(fd, IPPROTO_TCP, platform::user_timeout_option(), value);
    case Option::kReceiveBufferSize:
      return set(fd, SOL_SOCKET, SO_RCVBUF, value);
    case Option::kSendBufferSize:
      return set(fd, SOL_SOCKET, SO_SNDBUF, value);
  }
  return -EINVAL;
}

int take_error(int fd) {
  const int error = get(fd, SO_ERROR);
  return error > 0 ? -error : error;
}

bool is_blocking(int fd) { return (::fcntl(fd, F_GETFL) & O_NONBLOCK) == 0; }

ssize_t receive(int fd, std::span<std::byte> target) {
  return result_of([&] { return ::recv(fd, target.data(), target.size(), MSG_DONTWAIT); });
}

ssize_t receive(int fd, std::span<iovec> targets) {
  if (targets.size() == 1) return receive(fd, {static_cast<std::byte*>(targets[0].iov_base), targets[0].iov_len});
  msghdr message = message_of(targets);
  return result_of([&] { return ::recvmsg(fd, &message, MSG_DONTWAIT); });
}

ssize_t send(int fd, std::span<const std::byte> bytes) {
  return sent(fd, result_of([&] { return ::send(fd, bytes.data(), bytes.size(), kSendFlags); }));
}

// sendmsg is writev with flags, and MSG_NOSIGNAL needs them.
ssize_t send(int fd, std::span<iovec> chunks) {
  if (chunks.size() == 1) return send(fd, {static_cast<const std::byte*>(chunks[0].iov_base), chunks[0].iov_len});
  const msghdr message = message_of(chunks);
  return sent(fd, result_of([&] { return ::sendmsg(fd, &message, kSendFlags); }));
}

int shutdown(int fd, int how) {
  return platform::kXnu ? shutdown_on_xnu(fd, how) : result_of([&] { return ::shutdown(fd, how); });
}

void reset(int fd) {
  if (is_unix(fd)) {
    sys::shutdown(fd, SHUT_RDWR);
    return;
  }
  const linger no_linger{.l_onoff = 1, .l_linger = 0};
  ::setsockopt(fd, SOL_SOCKET, SO_LINGER, &no_linger, sizeof no_linger);
  platform::disconnect(fd);
}

}  // namespace bufduplex::sys
