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
  Pool<Pipe> pipes{kMaxPipes, kMaxPipes};
};

// One direction of a relay. It copies small messages, splices bulk, and holds a ring or a pipe (never
// both) only while bytes are in it. At the first thing out of the ordinary it stops, losing nothing:
// whoever started it takes the held bytes and carries on.
class Flow {
 public:
  Flow(Pools& pools, Endpoint& source, Endpoint& sink) : pools_(pools), source_(source), sink_(sink) {}

  // One read from the source.
  void fill();
  // One write to the sink.
  void drain();

  [[nodiscard]] bool wants_input() const { return !stopped_ && !ended_ && !pipe_ && !(ring_ && ring_->full()); }
  [[nodiscard]] bool holds_pipe() const { return pipe_ != nullptr; }
  [[nodiscard]] bool wants_output() const { return !stopped_ && held() > 0; }
  [[nodiscard]] bool done() const { return stopped_ || (ended_ && held() == 0); }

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
  bool fill_pipe();
  void fill_ring();
  void note_read(ssize_t count);
  ssize_t drain_pipe();
  ssize_t drain_ring();
  void return_empty_buffers();

  Pools& pools_;
  Endpoint& source_;
  Endpoint& sink_;
  std::optional<Ring> ring_;
  Pool<Pipe>::Loan pipe_;
  uint64_t received_ = 0;
  uint64_t sent_ = 0;
  int source_error_ = 0;
  int sink_error_ = 0;
  // How many more reads go through a pipe, unless one of them is large.
  int splices_left_ = 0;
  bool ended_ = false;
  bool stopped_ = false;
};

}  // namespace bufduplex
