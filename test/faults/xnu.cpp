// Makes Linux's sockets follow the rules of XNU, the kernel of macOS, where the two differ. Each rule names the XNU
// function that it was read from. test/native/check.sh links this into the portable build, with --wrap for each
// call that is wrapped here, so Node's own calls are untouched.

#include "xnu.h"

#include <linux/sockios.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <sys/stat.h>

#include <cerrno>
#include <span>
#include <vector>

// NOLINTBEGIN(bugprone-reserved-identifier, cert-dcl37-c, cert-dcl51-cpp, readability-identifier-naming)
extern "C" {
decltype(accept) __real_accept;
decltype(connect) __real_connect;
decltype(getsockopt) __real_getsockopt;
decltype(listen) __real_listen;
decltype(poll) __real_poll;
decltype(send) __real_send;
decltype(sendmsg) __real_sendmsg;
decltype(setsockopt) __real_setsockopt;
decltype(shutdown) __real_shutdown;
}

namespace {

constexpr nfds_t kOpenMax = 10240;
constexpr int kMsgNbio = 0x20000;
constexpr int kDefaultKeepIdle = 7200;

int fail(int error) {
  errno = error;
  return -1;
}

bool shows(int fd, short event) {
  pollfd asked{fd, event, 0};
  return __real_poll(&asked, 1, 0) == 1 && (asked.revents & event) != 0;
}

// 0 for a Unix socket.
int tcp_state(int fd) {
  tcp_info info{};
  socklen_t size = sizeof info;
  __real_getsockopt(fd, IPPROTO_TCP, TCP_INFO, &info, &size);
  return info.tcpi_state;
}

bool cannot_receive(int fd) { return shows(fd, POLLRDHUP); }

bool cannot_send(int fd) {
  const int state = tcp_state(fd);
  return shows(fd, POLLHUP) || state == TCP_FIN_WAIT1 || state == TCP_FIN_WAIT2;
}

// What Linux does not record of a socket.
struct Notes {
  ino_t inode = 0;
  bool takes_late_options = false;
  bool sent_fin = false;
};

Notes& notes_on(int fd) {
  thread_local std::vector<Notes> table;
  const auto slot = static_cast<size_t>(fd);
  if (slot >= table.size()) table.resize(slot + 1);
  struct stat status {};
  fstat(fd, &status);
  if (table[slot].inode != status.st_ino) table[slot] = {.inode = status.st_ino};
  return table[slot];
}

// sosendcheck: a reset gives EPIPE and leaves its own error pending, and only MSG_NBIO or O_NONBLOCK keeps a send from
// waiting for room.
template <typename Send>
ssize_t send_like_xnu(int fd, int flags, Send send) {
  if (cannot_send(fd)) return fail(EPIPE);
  return send((flags & kMsgNbio) != 0 ? (flags & ~kMsgNbio) | MSG_DONTWAIT : flags & ~MSG_DONTWAIT);
}

}  // namespace

extern "C" {

// poll_nocancel and poll_callback: only a direction that was asked about is looked at. If that has ended, for whatever
// reason, the answer is POLLHUP, and never POLLERR or POLLOUT.
int __wrap_poll(pollfd* fds, nfds_t count, int /*timeout*/) {
  if (count > kOpenMax) return fail(EINVAL);
  int ready = 0;
  for (pollfd& each : std::span(fds, count)) {
    int found = 0;
    if ((each.events & (POLLIN | POLLHUP)) != 0) {
      found |= (cannot_receive(each.fd) ? POLLHUP : 0) | (shows(each.fd, POLLIN) ? each.events & POLLIN : 0);
    }
    if ((each.events & POLLOUT) != 0 && cannot_send(each.fd)) found |= POLLHUP;
    if ((found & POLLHUP) == 0 && shows(each.fd, POLLOUT)) found |= each.events & POLLOUT;
    each.revents = static_cast<short>(found);
    ready += found != 0 ? 1 : 0;
  }
  return ready;
}

// soshutdown: a direction that has ended gives ENOTCONN. The input is looked at first, so SHUT_RDWR after the peer's
// FIN sends none.
int __wrap_shutdown(int fd, int how) {
  if (how != SHUT_WR && cannot_receive(fd)) return fail(ENOTCONN);
  if (how != SHUT_RD && cannot_send(fd)) return fail(ENOTCONN);
  if (how != SHUT_RD && tcp_state(fd) != 0) notes_on(fd).sent_fin = true;
  return __real_shutdown(fd, how);
}

// solisten: a backlog of 0 means the largest. Linux holds one connection more than it is asked to.
int __wrap_listen(int fd, int backlog) { return __real_listen(fd, backlog > 0 ? backlog - 1 : SOMAXCONN); }

// tcp_input: of keep-alive, only the switch is inherited from the listener.
int __wrap_accept(int listener, sockaddr* peer, socklen_t* size) {
  const int fd = __real_accept(listener, peer, size);
  if (fd >= 0) __real_setsockopt(fd, IPPROTO_TCP, TCP_KEEPIDLE, &kDefaultKeepIdle, sizeof kDefaultKeepIdle);
  return fd;
}

// unp_connect: a full backlog refuses.
int __wrap_connect(int fd, const sockaddr* address, socklen_t size) {
  const int result = __real_connect(fd, address, size);
  return result != 0 && errno == EAGAIN && address->sa_family == AF_UNIX ? fail(ECONNREFUSED) : result;
}

ssize_t __wrap_send(int fd, const void* bytes, size_t size, int flags) {
  return send_like_xnu(fd, flags, [&](int own) { return __real_send(fd, bytes, size, own); });
}

ssize_t __wrap_sendmsg(int fd, const msghdr* message, int flags) {
  return send_like_xnu(fd, flags, [&](int own) { return __real_sendmsg(fd, message, own); });
}

// sogetoptlock: SO_NWRITE is the size of the send buffer, in which a FIN takes no room.
int __wrap_getsockopt(int fd, int level, int name, void* value, socklen_t* size) {
  if (level != SOL_SOCKET || name != SO_NWRITE) return __real_getsockopt(fd, level, name, value, size);
  int& count = *static_cast<int*>(value);
  const int result = ioctl(fd, SIOCOUTQ, &count);
  if (notes_on(fd).sent_fin && count > 0) --count;
  return result;
}

// sosetoptlock: once both directions have ended no option can be set, unless SONPX_SETOPTSHUT was set before.
int __wrap_setsockopt(int fd, int level, int name, const void* value, socklen_t size) {
  if (cannot_receive(fd) && cannot_send(fd) && !notes_on(fd).takes_late_options) return fail(EINVAL);
  if (level != SOL_SOCKET || name != SO_NP_EXTENSIONS) return __real_setsockopt(fd, level, name, value, size);
  const auto& [flags, mask] = *static_cast<const so_np_extensions*>(value);
  if ((flags & mask & SONPX_SETOPTSHUT) != 0) notes_on(fd).takes_late_options = true;
  return 0;
}

}  // extern "C"
// NOLINTEND(bugprone-reserved-identifier, cert-dcl37-c, cert-dcl51-cpp, readability-identifier-naming)
