#pragma once

#include <sys/types.h>
#include <sys/uio.h>

#include <cstddef>
#include <span>

#include "address.h"
#include "descriptor.h"

// The socket calls that are the same on every platform. None blocks; failures are negated errnos.
namespace bufduplex::sys {

// The numbers are shared with lib/addon/options.ts.
enum class Option : int { kNoDelay, kKeepAliveSeconds, kUserTimeout, kReceiveBufferSize, kSendBufferSize };

Descriptor bind(const Address& address, bool reuse_port, bool ipv6_only);
int listen(int fd, int backlog);

// The attempt is over when the socket turns writable; take_error() then gives its outcome.
Descriptor connect(const Address& remote, const Address* local);

// A copy of a connected stream socket. Anything else is refused and left as it was.
Descriptor duplicate(int fd);
// A copy of a socket that listens, or that is made to if backlog is not negative.
Descriptor inherit(int fd, int backlog);
int set_nonblocking(int fd);

int local_address(int fd, Address& address);
int remote_address(int fd, Address& address);
int set_option(int fd, Option option, int value);

// The kernel reports a socket's error once: this call clears it.
int take_error(int fd);

// Whether another holder of the socket, such as a child process, has cleared O_NONBLOCK. A call that takes no
// MSG_DONTWAIT must not be made then.
bool is_blocking(int fd);

ssize_t receive(int fd, std::span<std::byte> target);
ssize_t receive(int fd, std::span<iovec> targets);
ssize_t send(int fd, std::span<const std::byte> bytes);
ssize_t send(int fd, std::span<iovec> chunks);

int shutdown(int fd, int how);

// Drops unsent bytes and resets the peer. A Unix socket has no reset, so its peer sees an end.
void reset(int fd);

}  // namespace bufduplex::sys
