#include <fcntl.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <sys/ioctl.h>

#include "platform.h"
#include "result.h"

namespace bufduplex::platform {
namespace {

// Without SOCK_CLOEXEC, a fork on another thread can still catch the descriptor before this runs.
Descriptor prepared(int fd_or_error) {
  Descriptor socket(fd_or_error);
  if (!socket) return socket;
  if (::fcntl(socket.get(), F_SETFD, FD_CLOEXEC) != 0 || ::fcntl(socket.get(), F_SETFL, O_NONBLOCK) != 0) {
    return Descriptor(-errno);
  }
#ifdef SO_NOSIGPIPE
  const int on = 1;
  ::setsockopt(socket.get(), SOL_SOCKET, SO_NOSIGPIPE, &on, sizeof on);
#endif
  return socket;
}

// On XNU an accepted socket inherits that keep-alive is on, but not after how long.
void copy_keep_alive(int listener, int socket) {
  int seconds = 0;
  socklen_t size = sizeof seconds;
  if (::getsockopt(listener, IPPROTO_TCP, kKeepIdle, &seconds, &size) != 0 || seconds == 0) return;
  ::setsockopt(socket, IPPROTO_TCP, kKeepIdle, &seconds, size);
}

}  // namespace

Descriptor open_socket(int family) {
  return prepared(result_of([&] { return ::socket(family, SOCK_STREAM, 0); }));
}

std::array<Descriptor, 2> open_socket_pair() {
  std::array<int, 2> fds{};
  if (::socketpair(AF_UNIX, SOCK_STREAM, 0, fds.data()) != 0) fds.fill(-errno);
  return {prepared(fds[0]), prepared(fds[1])};
}

Descriptor accept(int listener, Address& peer) {
  Descriptor socket = prepared(result_of([&] { return ::accept(listener, peer.raw(), &peer.length); }));
  if (kXnu && socket && peer.family() != AF_UNIX) copy_keep_alive(listener, socket.get());
  return socket;
}

int unacknowledged(int fd) {
  int count = 0;
#ifdef SO_NWRITE
  socklen_t size = sizeof count;
  return ::getsockopt(fd, SOL_SOCKET, SO_NWRITE, &count, &size) == 0 ? count : -errno;
#else
  return ::ioctl(fd, TIOCOUTQ, &count) == 0 ? count : -errno;
#endif
}

void disconnect(int /*fd*/) {}

short peer_end_event() { return POLLHUP; }

int user_timeout_option() { return -1; }

std::array<Descriptor, 2> open_splice_pipe(size_t /*capacity*/) { return {Descriptor(-ENOSYS), Descriptor(-ENOSYS)}; }

ssize_t splice_in(int /*socket*/, int /*pipe*/, size_t /*limit*/) { return -ENOSYS; }

ssize_t splice_out(int /*pipe*/, int /*socket*/, size_t /*count*/) { return -ENOSYS; }

ssize_t send_file(int /*file*/, off_t /*offset*/, int /*socket*/, size_t /*count*/) { return -ENOSYS; }

}  // namespace bufduplex::platform
