#include <fcntl.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <sys/ioctl.h>
#include <sys/sendfile.h>

#include <csignal>
#include <ctime>

#include "platform.h"
#include "result.h"

namespace bufduplex::platform {
namespace {

constexpr int kSocketFlags = SOCK_NONBLOCK | SOCK_CLOEXEC;

ssize_t splice(int from, int to, size_t count) {
  return result_of([&] { return ::splice(from, nullptr, to, nullptr, count, SPLICE_F_NONBLOCK); });
}

// splice and sendfile have no MSG_NOSIGNAL, and a program can undo Node's ignoring of SIGPIPE.
// On Linux sigprocmask acts on one thread, and unlike pthread_sigmask it needs no recent glibc.
template <typename Send>
ssize_t without_sigpipe(size_t count, Send send) {
  sigset_t sigpipe;
  sigset_t previous;
  sigemptyset(&sigpipe);
  sigaddset(&sigpipe, SIGPIPE);
  sigprocmask(SIG_BLOCK, &sigpipe, &previous);  // NOLINT(concurrency-mt-unsafe)
  const ssize_t sent = send();
  // A short count may hide an EPIPE, whose signal was raised all the same.
  if (sent != static_cast<ssize_t>(count) && sent != -EAGAIN) {
    const timespec no_wait{};
    sigtimedwait(&sigpipe, nullptr, &no_wait);
  }
  sigprocmask(SIG_SETMASK, &previous, nullptr);  // NOLINT(concurrency-mt-unsafe)
  return sent;
}

}  // namespace

Descriptor open_socket(int family) {
  return Descriptor(result_of([&] { return ::socket(family, SOCK_STREAM | kSocketFlags, 0); }));
}

std::array<Descriptor, 2> open_socket_pair() {
  std::array<int, 2> fds{};
  if (::socketpair(AF_UNIX, SOCK_STREAM | kSocketFlags, 0, fds.data()) != 0) fds.fill(-errno);
  return {Descriptor(fds[0]), Descriptor(fds[1])};
}

Descriptor accept(int listener, Address& peer) {
  return Descriptor(result_of([&] { return ::accept4(listener, peer.raw(), &peer.length, kSocketFlags); }));
}

int unacknowledged(int fd) {
  int count = 0;
  return ::ioctl(fd, TIOCOUTQ, &count) == 0 ? count : -errno;
}

void disconnect(int fd) {
  sockaddr nowhere{};
  nowhere.sa_family = AF_UNSPEC;
  static_cast<void>(::connect(fd, &nowhere, sizeof nowhere));
}

short peer_end_event() { return POLLRDHUP; }

int user_timeout_option() { return TCP_USER_TIMEOUT; }

std::array<Descriptor, 2> open_splice_pipe(size_t capacity) {
  std::array<int, 2> fds{};
  if (::pipe2(fds.data(), O_NONBLOCK | O_CLOEXEC) != 0) fds.fill(-errno);
  std::array<Descriptor, 2> ends{Descriptor(fds[0]), Descriptor(fds[1])};
  // Refused past the user's allowance. What is left then is two pages, which is slower than copying.
  if (ends[0] && ::fcntl(fds[0], F_SETPIPE_SZ, static_cast<int>(capacity)) < 0) {
    return {Descriptor(-errno), Descriptor(-errno)};
  }
  return ends;
}

ssize_t splice_in(int socket, int pipe, size_t limit) { return splice(socket, pipe, limit); }

ssize_t splice_out(int pipe, int socket, size_t count) {
  return without_sigpipe(count, [&] { return splice(pipe, socket, count); });
}

ssize_t send_file(int file, off_t offset, int socket, size_t count) {
  return without_sigpipe(count, [&] { return result_of([&] { return ::sendfile(socket, file, &offset, count); }); });
}

}  // namespace bufduplex::platform
