#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>
#include <span>

#include "block_pool.h"
#include "endpoint.h"
#include "pipe.h"
#include "pool.h"
#include "ring.h"

namespace bufduplex {

struct Pools {
  // 4 MiB of an allowance of 64, which all the user's programs share. Past it, their new pipes shrink to two pages.
  static constexpr size_t kMaxPipes = (size_t{4} << 20U) / Pipe::kCapacity;

  BlockPool blocks;
  Pool<Pipe> pipes{kMaxPipes};
};

struct FlowLimits {
  // The flow is done once it has passed this much on.
  uint64_t length = UINT64_MAX;
  // A metered flow asks before it reads, and reads only in pull().
  bool metered = false;
};

// One direction of a relay, or a copy. It copies small messages, splices bulk, and holds a ring or a pipe (never
// both) only while bytes are in it. At the first thing out of the ordinary it stops, losing nothing:
// whoever started it takes the held bytes and carries on.
class Flow {
 public:
  Flow(Pools& pools, Endpoint& source, Endpoint& sink, FlowLimits limits = {});

  // One read from the source. A metered flow starts asking instead.
  void fill();
  // One read of at most `allowance` bytes. Returns the count, and goes on asking if that is all of it.
  size_t pull(size_t allowance);
  // One write to the sink.
  void drain();

  [[nodiscard]] bool wants_input() const { return can_read() && !asking_; }
  [[nodiscard]] bool asking() const { return asking_; }
  [[nodiscard]] bool holds_pipe() const { return pipe_ != nullptr; }
  [[nodiscard]] bool wants_output() const { return !stopped_ && held() > 0; }
  [[nodiscard]] bool done() const { return stopped_ || (ended_ && held() == 0) || sent_ == limits_.length; }

  [[nodiscard]] size_t held() const { return received_ - sent_; }
  // Moves the held bytes, all of them, to `target`. Returns false if the pipe would not give them up.
  bool take_held(std::span<std::byte> target);

  [[nodiscard]] int sink() const { return sink_.fd(); }
  [[nodiscard]] uint64_t received() const { return received_; }
  [[nodiscard]] uint64_t sent() const { return sent_; }
  [[nodiscard]] bool ended() const { return ended_; }
  [[nodiscard]] int source_error() const { return source_error_; }
  [[nodiscard]] int sink_error() const { return sink_error_; }

 private:
  [[nodiscard]] bool can_read() const {
    return !stopped_ && !ended_ && received_ < limits_.length && !pipe_ && !(ring_ && ring_->full());
  }
  void read(size_t most);
  bool fill_pipe(size_t most);
  void fill_ring(size_t most);
  void note_read(ssize_t count);
  ssize_t drain_pipe();
  ssize_t drain_ring();
  void return_empty_buffers();

  Pools& pools_;
  Endpoint& source_;
  Endpoint& sink_;
  FlowLimits limits_;
  std::optional<Ring> ring_;
  Pool<Pipe>::Loan pipe_;
  uint64_t received_ = 0;
  uint64_t sent_ = 0;
  int source_error_ = 0;
  int sink_error_ = 0;
  // How many more reads go through a pipe, unless one of them is large.
  int splices_left_;
  bool asking_ = false;
  bool ended_ = false;
  bool stopped_ = false;
};

}  // namespace bufduplex
