#pragma once

#include <uv.h>

#include <cstddef>
#include <cstdint>
#include <deque>
#include <functional>
#include <memory>
#include <span>
#include <vector>

#include "block_table.h"
#include "flow.h"
#include "socket.h"

namespace bufduplex {

// The sockets of one JavaScript environment, on its libuv loop. It gathers their events and hands them
// over in one batch per loop turn.
class Loop {
 public:
  struct Report {
    int32_t fd;
    int32_t events;
  };

  // When its event array comes back full, libuv polls again before the check phase, up to 48 times.
  // Delivering early keeps those rounds from finding the same unread sockets.
  static constexpr size_t kMaxBatch = 256;

  // May call any method of the loop.
  using Deliver = std::function<void(std::span<const Report>)>;

  Loop(uv_loop_t* loop, Deliver deliver);
  Loop(const Loop&) = delete;
  Loop& operator=(const Loop&) = delete;
  ~Loop() = default;

  // Closes every socket. The loop may be destroyed from `done` onwards, and not before.
  void shut_down(std::function<void()> done);

  // Returns the descriptor's number, or the error that it holds.
  int add(Descriptor descriptor);
  // Null unless this loop owns `fd`.
  [[nodiscard]] Socket* find(int fd) const;
  void close(Socket& socket);

  void watch(Socket& socket, unsigned events);
  // Whether the socket keeps the process alive. It does at first.
  void set_referenced(Socket& socket, bool referenced);
  static int take_error(Socket& socket);

  // Counts the result of a read by JavaScript, and returns it.
  ssize_t note_read(ssize_t result) {
    if (result > 0) received_ += static_cast<size_t>(result);
    return result;
  }

  // To follow any call that may have changed what a TLS session holds. Returns that call's result.
  ssize_t after_transfer(Socket& socket, ssize_t result) {
    if (socket.tls) refresh(entry_of(socket));
    return result;
  }

  int start_flow(Socket& source, Socket& sink, FlowLimits limits = {});
  // Flow::pull(), and the write that follows.
  size_t pull_flow(Socket& source, size_t allowance);
  void end_flow(Socket& source);

  [[nodiscard]] const Pools& pools() const { return pools_; }
  BlockTable& blocks() { return blocks_; }

  // Sees to it that sockets are probed, and spare blocks and pipes freed, until there are none.
  void start_ticking();

 private:
  struct Entry;

  [[nodiscard]] Entry* entry_at(int fd) const;
  static Entry& entry_of(Socket& socket);
  template <typename Handle>
  void close_handle(Handle& handle);
  void on_handle_closed();

  void on_poll(Entry& entry, int status, int ready);
  void note_ready(Entry& entry, bool failed, int ready);
  void after_flow_step(Entry& source);
  void refresh(Entry& entry);
  unsigned flush_session(Entry& entry, unsigned events);
  void serve_held_input();
  void report(Entry& entry, unsigned events);
  void finish_batch();
  void stay_awake();
  void mark_stale(Entry& entry);
  void update_polls();
  bool serve_unpolled();
  void update_poll(Entry& entry);
  void on_tick();
  void queue_probe(Entry& entry);
  void probe();

  uv_loop_t* loop_;
  Deliver deliver_;
  std::function<void()> on_shut_down_;
  uv_prepare_t prepare_{};
  uv_check_t check_{};
  uv_idle_t idle_{};
  uv_timer_t tick_{};
  Pools pools_;
  BlockTable blocks_{pools_.blocks};

  // Indexed by descriptor. The lists below hold numbers, and the entry holds the flag that put it there,
  // so a number that was closed and reused meanwhile matches nothing.
  std::vector<Entry*> entries_;
  std::vector<int> reported_;
  std::vector<int> filled_;
  std::vector<int> stale_;
  std::vector<int> holding_input_;
  std::deque<int> unprobed_;

  size_t batch_size_ = kMaxBatch;
  size_t received_ = 0;
  size_t referenced_ = 0;
  // Open sockets that a flow has read. Spare pipes last from one of their flows to the next, and go with the last.
  size_t flow_sources_ = 0;
  size_t ticks_ = 0;
  size_t closing_handles_ = 0;
};

}  // namespace bufduplex
