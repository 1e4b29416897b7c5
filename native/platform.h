#pragma once

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/socket.h>
#include <sys/types.h>

#include <array>
#include <cstddef>

#include "address.h"
#include "descriptor.h"

// The calls that differ between Linux and plain POSIX. The build links one implementation.
// Descriptors come back non-blocking and close-on-exec; failures are negated errnos.
namespace bufduplex::platform {

// Whether sockets follow the rules of XNU, the kernel of macOS. test/faults/xnu.cpp lists those.
#ifdef SO_NWRITE
constexpr bool kXnu = true;
#else
constexpr bool kXnu = false;
#endif

#ifdef TCP_KEEPIDLE
constexpr int kKeepIdle = TCP_KEEPIDLE;
#else
constexpr int kKeepIdle = TCP_KEEPALIVE;
#endif

Descriptor open_socket(int family);
std::array<Descriptor, 2> open_socket_pair();
Descriptor accept(int listener, Address& peer);

// Bytes written to a TCP socket that the peer has not acknowledged. A FIN counts as one, but not on XNU.
int unacknowledged(int fd);

// Resets a TCP connection now, even if another process holds it too. Elsewhere the last close does it.
void disconnect(int fd);

// The poll(2) event that reports the peer's FIN behind unread input. If it is POLLHUP, it may also mean a failure.
short peer_end_event();

// The TCP-level option that bounds how long sent data may stay unacknowledged, or -1.
int user_timeout_option();

// Read end, then write end. Fails with ENOSYS where there is no splice, and if the kernel refuses the capacity.
std::array<Descriptor, 2> open_splice_pipe(size_t capacity);
// Both block unless the socket has O_NONBLOCK: see Endpoint::is_blocking().
ssize_t splice_in(int socket, int pipe, size_t limit);
ssize_t splice_out(int pipe, int socket, size_t count);
// Blocks as they do, and fails with ENOSYS off Linux. It leaves the file's position alone.
ssize_t send_file(int file, off_t offset, int socket, size_t count);

}  // namespace bufduplex::platform
