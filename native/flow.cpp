#include "flow.h"

#include <unistd.h>

#include <algorithm>
#include <cstring>

#include "platform.h"
#include "result.h"
#include "sys.h"

namespace bufduplex {
namespace {

// Below this size, copying a message costs less than splicing it.
constexpr ssize_t kBulkyRead = ssize_t{16} << 10U;
// A bulk stream has short reads too, and the read after one is likely to be large.
constexpr int kShortReadsInBulk = 8;

// These say that the call cannot be made just now, or here; the connection itself is sound.
bool is_local_failure(ssize_t error) {
  return error == -ENOBUFS || error == -ENOMEM || error == -EINVAL || error == -ENOSYS || error == -EPERM;
}

// The error that ended the connection, or 0 if it is sound.
int blame(Endpoint& endpoint, ssize_t error) {
  return is_local_failure(error) ? 0 : endpoint.fail(static_cast<int>(error));
}

}  // namespace

// A known length is that of a large body, so splicing starts at once.
Flow::Flow(Pools& pools, Endpoint& source, Endpoint& sink, FlowLimits limits)
    : pools_(pools),
      source_(source),
      sink_(sink),
      limits_(limits),
      splices_left_(limits.length == UINT64_MAX ? 0 : kShortReadsInBulk) {}

void Flow::fill() {
  if (!wants_input()) return;
  asking_ = limits_.metered;
  if (!asking_) read(Pipe::kCapacity);
}

size_t Flow::pull(size_t allowance) {
  const uint64_t before = received_;
  if (can_read()) read(allowance);
  asking_ = received_ - before == allowance;
  return received_ - before;
}

void Flow::read(size_t most) {
  most = std::min<uint64_t>(most, limits_.length - received_);
  if (splices_left_ == 0 || ring_ || !fill_pipe(most)) fill_ring(most);
  return_empty_buffers();
}

// Returns false to leave the read to recv. splice also reads nothing at an urgent byte, so only recv
// can tell that the input has ended.
bool Flow::fill_pipe(size_t most) {
  if (source_.tls || sink_.tls) return false;
  if (source_.is_blocking() || sink_.is_blocking()) return false;
  pipe_ = pools_.pipes.borrow();
  if (!pipe_) return false;
  const ssize_t count = platform::splice_in(source_.fd(), pipe_->write_end.get(), most);
  if (count > 0) {
    pipe_->size = static_cast<size_t>(count);
    note_read(count);
  } else if (count < 0 && count != -EAGAIN) {
    splices_left_ = 0;
    source_error_ = blame(source_, count);
    stopped_ = source_error_ != 0;
  }
  return count > 0 || stopped_;
}

void Flow::fill_ring(size_t most) {
  if (!ring_) {
    if (BlockPool::Loan block = pools_.blocks.borrow(Ring::kCapacity)) ring_.emplace(std::move(block));
  }
  const ssize_t count = ring_ ? source_.receive(ring_->space(most).span()) : -ENOMEM;
  if (count > 0) {
    ring_->commit(static_cast<size_t>(count));
    note_read(count);
  } else if (count == 0) {
    ended_ = true;
  } else if (count != -EAGAIN) {
    source_error_ = blame(source_, count);
    stopped_ = true;
  }
}

void Flow::note_read(ssize_t count) {
  received_ += static_cast<size_t>(count);
  splices_left_ = count >= kBulkyRead ? kShortReadsInBulk : std::max(splices_left_ - 1, 0);
}

void Flow::drain() {
  if (!wants_output()) return;
  const ssize_t result = pipe_ ? drain_pipe() : drain_ring();
  if (result < 0 && result != -EAGAIN) {
    sink_error_ = blame(sink_, result);
    stopped_ = true;
  }
  return_empty_buffers();
}

ssize_t Flow::drain_pipe() {
  if (sink_.is_blocking()) return -EINVAL;
  const ssize_t count = platform::splice_out(pipe_->read_end.get(), sink_.fd(), pipe_->size);
  if (count < 0) return count;
  sent_ += static_cast<size_t>(count);
  pipe_->size -= static_cast<size_t>(count);
  // One splice is several sends, and its count hides the error that the last of them took from the socket.
  // An empty send tells whether it stopped for that or for want of room.
  return pipe_->empty() ? count : sys::send(sink_.fd(), std::span<const std::byte>());
}

ssize_t Flow::drain_ring() {
  const ssize_t count = sink_.send(ring_->data().span());
  if (count < 0) return count;
  sent_ += static_cast<size_t>(count);
  ring_->consume(static_cast<size_t>(count));
  return count;
}

bool Flow::take_held(std::span<std::byte> target) {
  stopped_ = true;
  if (ring_) {
    Ring::Segments data = ring_->data();
    for (const iovec& part : data.span()) {
      std::memcpy(target.data(), part.iov_base, part.iov_len);
      target = target.subspan(part.iov_len);
    }
    ring_->consume(ring_->size());
  }
  while (pipe_ && !pipe_->empty()) {
    const ssize_t count = result_of([&] { return ::read(pipe_->read_end.get(), target.data(), pipe_->size); });
    if (count <= 0) return false;
    pipe_->size -= static_cast<size_t>(count);
    target = target.subspan(static_cast<size_t>(count));
  }
  return_empty_buffers();
  return true;
}

void Flow::return_empty_buffers() {
  if (ring_ && ring_->empty()) ring_.reset();
  if (pipe_ && pipe_->empty()) pipe_.reset();
}

}  // namespace bufduplex
