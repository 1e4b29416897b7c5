#include "loop.h"

#include <poll.h>

#include <algorithm>
#include <array>
#include <utility>

#include "platform.h"
#include "sys.h"

namespace bufduplex {
namespace {

// Bounds how long a reset goes unseen on a socket that is not being read.
constexpr uint64_t kTickMs = 100;
// Past this many, sockets take turns, so that waiting costs the same however many there are.
constexpr size_t kProbesPerTick = 1024;
// Asking about a delivery is a system call for each socket, so it counts as this many probes.
constexpr size_t kDeliveryProbeCost = 8;
constexpr size_t kTicksPerBlockTrim = 10;
// Enough for a connect, a request and an end; more would keep timers waiting.
constexpr int kMaxEarlyRounds = 3;
// For how many turns of a busy loop a new socket is asked directly, before it joins libuv's poll set.
constexpr uint8_t kEarlyTurns = 4;
// Batches are cut down to about this much input, so that it is still in the cache when it is answered. Output does not
// count: a broadcast is cheapest in large batches.
constexpr size_t kBatchBytes = size_t{256} << 10U;
constexpr size_t kMinBatch = 4;

static_assert(int{kReadable} == UV_READABLE && int{kWritable} == UV_WRITABLE);

template <typename Handle>
uv_handle_t* base(Handle& handle) {
  return reinterpret_cast<uv_handle_t*>(&handle);
}

template <typename Handle>
Loop& owner(Handle* handle) {
  return *static_cast<Loop*>(handle->data);
}

}  // namespace

// Owned by the table until close(), then by libuv until the handle's close callback.
struct Loop::Entry : Socket {
  Entry(Loop& owner, Descriptor owned) : Socket(std::move(owned)), loop(owner) {}

  [[nodiscard]] bool is_newcomer() const { return !has_poll && interest() != 0; }

  Loop& loop;
  // Set up on first need: that costs system calls, and a short connection may never wait.
  uv_poll_t poll{};
  int poll_error = 0;
  uint8_t polled = 0;
  uint8_t unreported = 0;
  uint8_t early_turns = 0;
  bool has_poll = false;
  bool filled = false;
  bool had_flow = false;
  bool stale = false;
  bool holding_input = false;
  bool unprobed = false;
  bool referenced = false;
};

Loop::Loop(uv_loop_t* loop, Deliver deliver) : loop_(loop), deliver_(std::move(deliver)) {
  uv_prepare_init(loop_, &prepare_);
  uv_check_init(loop_, &check_);
  uv_idle_init(loop_, &idle_);
  uv_timer_init(loop_, &tick_);
  // Only the check handle is ever referenced, on behalf of all sockets.
  for (uv_handle_t* handle : {base(prepare_), base(check_), base(idle_), base(tick_)}) {
    handle->data = this;
    uv_unref(handle);
  }
  uv_prepare_start(&prepare_, [](uv_prepare_t* handle) { owner(handle).update_polls(); });
  uv_check_start(&check_, [](uv_check_t* handle) {
    owner(handle).serve_held_input();
    owner(handle).finish_batch();
  });
}

void Loop::shut_down(std::function<void()> done) {
  on_shut_down_ = std::move(done);
  for (Entry* entry : entries_) {
    if (entry != nullptr) close(*entry);
  }
  close_handle(prepare_);
  close_handle(check_);
  close_handle(idle_);
  close_handle(tick_);
}

template <typename Handle>
void Loop::close_handle(Handle& handle) {
  ++closing_handles_;
  uv_close(base(handle), [](uv_handle_t* closed) { owner(closed).on_handle_closed(); });
}

void Loop::on_handle_closed() {
  if (--closing_handles_ == 0 && on_shut_down_) std::exchange(on_shut_down_, nullptr)();
}

int Loop::add(Descriptor descriptor) {
  const int fd = descriptor.get();
  if (fd < 0) return fd;
  const auto slot = static_cast<size_t>(fd);
  if (slot >= entries_.size()) entries_.resize(slot + 1);
  // Only a program that closed one of our descriptors itself can get its number handed out again.
  if (entries_[slot] != nullptr) return -EEXIST;
  entries_[slot] = new Entry(*this, std::move(descriptor));
  set_referenced(*entries_[slot], true);
  mark_stale(*entries_[slot]);
  return fd;
}

Socket* Loop::find(int fd) const { return entry_at(fd); }

Loop::Entry* Loop::entry_at(int fd) const {
  return fd >= 0 && static_cast<size_t>(fd) < entries_.size() ? entries_[static_cast<size_t>(fd)] : nullptr;
}

// NOLINTNEXTLINE(cppcoreguidelines-pro-type-static-cast-downcast): the loop hands out no other kind of Socket.
Loop::Entry& Loop::entry_of(Socket& socket) { return static_cast<Entry&>(socket); }

void Loop::close(Socket& socket) {
  std::unique_ptr<Entry> entry(&entry_of(socket));
  end_flow(*entry);
  if (entry->feeder != nullptr) end_flow(*entry->feeder);
  if (entry->had_flow && --flow_sources_ == 0) pools_.pipes.clear();
  set_referenced(*entry, false);
  entries_[static_cast<size_t>(entry->fd())] = nullptr;
  if (entry->has_poll) {
    // uv_close leaves the poll set at once, which has to happen while the descriptor is open.
    ++closing_handles_;
    uv_close(base(entry.release()->poll), [](uv_handle_t* handle) {
      const std::unique_ptr<Entry> closed(static_cast<Entry*>(handle->data));
      closed->loop.on_handle_closed();
    });
  }
  socket.close();
}

void Loop::watch(Socket& socket, unsigned events) {
  socket.wanted = static_cast<uint8_t>(events & (kReadable | kWritable | kDelivered));
  mark_stale(entry_of(socket));
}

void Loop::set_referenced(Socket& socket, bool referenced) {
  if (std::exchange(entry_of(socket).referenced, referenced) == referenced) return;
  referenced_ = referenced ? referenced_ + 1 : referenced_ - 1;
  (referenced_ > 0 ? uv_ref : uv_unref)(base(check_));
}

int Loop::take_error(Socket& socket) {
  const Entry& entry = entry_of(socket);
  if (entry.first_error != 0) return entry.first_error;
  return entry.poll_error != 0 ? entry.poll_error : entry.take_error();
}

int Loop::start_flow(Socket& source, Socket& sink, FlowLimits limits) {
  if (source.flow || sink.feeder != nullptr) return -EBUSY;
  source.flow = std::make_unique<Flow>(pools_, source, sink, limits);
  sink.feeder = &source;
  if (!std::exchange(entry_of(source).had_flow, true)) ++flow_sources_;
  after_flow_step(entry_of(source));
  return 0;
}

size_t Loop::pull_flow(Socket& source, size_t allowance) {
  const size_t count = source.flow->pull(allowance);
  source.flow->drain();
  after_flow_step(entry_of(source));
  return count;
}

void Loop::end_flow(Socket& source) {
  if (!source.flow) return;
  Entry& sink = *entry_at(source.flow->sink());
  sink.feeder = nullptr;
  source.flow.reset();
  mark_stale(sink);
  mark_stale(entry_of(source));
}

void Loop::on_poll(Entry& entry, int status, int ready) {
  if (status < 0) {
    // libuv reports a reset as UV_EBADF and stops the handle, with input still readable.
    entry.polled = 0;
    mark_stale(entry);
  }
  note_ready(entry, status < 0, ready);
  if (reported_.size() + filled_.size() >= kMaxBatch) finish_batch();
}

void Loop::note_ready(Entry& entry, bool failed, int ready) {
  if (failed) {
    report(entry, kHangUp);
    return;
  }
  unsigned events = static_cast<unsigned>(ready) & entry.interest();
  if ((events & kWritable) != 0 && entry.tls) events = flush_session(entry, events);
  if ((events & kWritable) != 0 && entry.feeder != nullptr) {
    events &= ~unsigned{kWritable};
    entry.feeder->flow->drain();
    after_flow_step(entry_of(*entry.feeder));
  }
  if ((events & kReadable) != 0 && entry.flow) {
    events &= ~unsigned{kReadable};
    entry.flow->fill();
    if (entry.flow->asking()) report(entry, kFlowAsks);
    // Bulk goes on at once, so that all flows take turns with one warm pipe.
    if (entry.flow->holds_pipe()) entry.flow->drain();
    if (!std::exchange(entry.filled, true)) filled_.push_back(entry.fd());
  }
  if (events != 0) report(entry, events);
}

void Loop::after_flow_step(Entry& source) {
  if (source.flow->done()) report(source, kFlowDone);
  refresh(source);
  refresh(*entry_at(source.flow->sink()));
  if (pools_.pipes.spare() + pools_.blocks.spare_bytes() > 0) start_ticking();
}

void Loop::refresh(Entry& entry) {
  if (entry.interest() != entry.polled || entry.holds_input()) mark_stale(entry);
}

// The ciphertext that waits goes first. Returns the events that are left for others.
unsigned Loop::flush_session(Entry& entry, unsigned events) {
  const int state = entry.tls->flush();
  if (state != 0 && state != -EAGAIN) report(entry, kHangUp);
  refresh(entry);
  return events & (state == -EAGAIN ? unsigned{kReadable} : entry.interest());
}

// Input that waits inside a session counts as readiness, once in each turn.
void Loop::serve_held_input() {
  for (const int fd : holding_input_) {
    Entry* entry = entry_at(fd);
    if (entry == nullptr || !std::exchange(entry->holding_input, false) || !entry->holds_input()) continue;
    note_ready(*entry, false, UV_READABLE);
    mark_stale(*entry);
  }
  holding_input_.clear();
}

void Loop::report(Entry& entry, unsigned events) {
  if (reported_.empty()) stay_awake();
  if (entry.unreported == 0) reported_.push_back(entry.fd());
  entry.unreported = static_cast<uint8_t>(entry.unreported | events);
}

void Loop::finish_batch() {
  // Sending after all the reads wakes each peer's thread once, not once per message.
  for (const int fd : filled_) {
    Entry* source = entry_at(fd);
    if (source == nullptr || !std::exchange(source->filled, false) || !source->flow) continue;
    source->flow->drain();
    after_flow_step(*source);
  }
  filled_.clear();

  // JavaScript may add to the list, so it is indexed afresh after each delivery.
  for (size_t next = 0; next < reported_.size();) {
    std::array<Report, kMaxBatch> batch;  // NOLINT(cppcoreguidelines-pro-type-member-init): filled up to count.
    size_t count = 0;
    for (; next < reported_.size() && count < batch_size_; ++next) {
      Entry* entry = entry_at(reported_[next]);
      if (entry != nullptr && entry->unreported != 0)
        batch[count++] = {entry->fd(), std::exchange(entry->unreported, 0)};
    }
    if (count == 0) continue;
    received_ = 0;
    deliver_({batch.data(), count});
    batch_size_ = std::clamp(kBatchBytes * count / (received_ + 1), kMinBatch, kMaxBatch);
  }
  reported_.clear();
}

// JavaScript can run after update_polls(), from the prepare handle of another copy of this addon. An idle handle keeps
// the poll that follows from sleeping on what that JavaScript has changed.
void Loop::stay_awake() {
  if (uv_is_closing(base(idle_)) == 0) uv_idle_start(&idle_, [](uv_idle_t* /*handle*/) {});
}

void Loop::mark_stale(Entry& entry) {
  if (stale_.empty()) stay_awake();
  if (!std::exchange(entry.stale, true)) stale_.push_back(entry.fd());
}

// Each change of a poll costs system calls, so only the net change of a whole turn is made.
void Loop::update_polls() {
  int rounds = 0;
  for (; rounds < kMaxEarlyRounds && serve_unpolled(); ++rounds) finish_batch();
  // Newcomers may stay out of the poll set only if the loop does not sleep, which costs nothing while it has work.
  std::vector<int> postponed;
  while (!stale_.empty() || !reported_.empty()) {
    for (const int fd : stale_) {
      Entry* entry = entry_at(fd);
      if (entry == nullptr || !std::exchange(entry->stale, false)) continue;
      if (rounds > 0 && entry->is_newcomer() && entry->early_turns < kEarlyTurns) {
        ++entry->early_turns;
        postponed.push_back(fd);
      } else {
        update_poll(*entry);
      }
    }
    stale_.clear();
    finish_batch();
  }
  if (holding_input_.empty()) uv_idle_stop(&idle_);
  for (const int fd : postponed) {
    if (Entry* entry = entry_at(fd)) mark_stale(*entry);
  }
}

// Joining and leaving libuv's poll set costs six system calls, and a short connection is often ready before it has
// joined. One call asks all the newcomers. Returns whether any was ready.
bool Loop::serve_unpolled() {
  std::vector<pollfd> newcomers;
  for (const int fd : stale_) {
    const Entry* entry = entry_at(fd);
    if (entry == nullptr || !entry->is_newcomer()) continue;
    const unsigned interest = entry->interest();
    const int events = ((interest & kReadable) != 0 ? POLLIN : 0) | ((interest & kWritable) != 0 ? POLLOUT : 0);
    newcomers.push_back({fd, static_cast<short>(events), 0});
  }
  if (newcomers.empty() || ::poll(newcomers.data(), static_cast<nfds_t>(newcomers.size()), 0) <= 0) return false;
  // Noting events runs no JavaScript, so each number still names the socket that was asked.
  for (const pollfd& asked : newcomers) {
    const int ready =
        ((asked.revents & POLLIN) != 0 ? UV_READABLE : 0) | ((asked.revents & POLLOUT) != 0 ? UV_WRITABLE : 0);
    note_ready(*entry_at(asked.fd), (asked.revents & POLLERR) != 0, ready);
  }
  return true;
}

void Loop::update_poll(Entry& entry) {
  queue_probe(entry);
  const unsigned interest = entry.interest();
  if ((interest & kReadable) != 0 && entry.holds_input() && !std::exchange(entry.holding_input, true)) {
    holding_input_.push_back(entry.fd());
  }
  if (interest == entry.polled || entry.poll_error != 0) return;
  if (!entry.has_poll) {
    entry.poll_error = uv_poll_init(loop_, &entry.poll, entry.fd());
    entry.has_poll = entry.poll_error == 0;
    entry.poll.data = &entry;
  }
  if (entry.has_poll) {
    uv_unref(base(entry.poll));
    entry.polled = static_cast<uint8_t>(interest);
    const uv_poll_cb callback = [](uv_poll_t* handle, int status, int ready) {
      Entry& polled = *static_cast<Entry*>(handle->data);
      polled.loop.on_poll(polled, status, ready);
    };
    entry.poll_error = interest == 0 ? uv_poll_stop(&entry.poll) : uv_poll_start(&entry.poll, entry.polled, callback);
  }
  if (entry.poll_error != 0) report(entry, kHangUp);
}

void Loop::start_ticking() {
  if (uv_is_active(base(tick_)) != 0 || uv_is_closing(base(tick_)) != 0) return;
  uv_timer_start(
      &tick_, [](uv_timer_t* handle) { owner(handle).on_tick(); }, kTickMs, kTickMs);
}

void Loop::on_tick() {
  if (++ticks_ % kTicksPerBlockTrim == 0) pools_.blocks.trim();
  pools_.pipes.trim();
  probe();
  if (unprobed_.empty() && pools_.blocks.spare_bytes() + pools_.pipes.spare() == 0) uv_timer_stop(&tick_);
  finish_batch();
}

void Loop::queue_probe(Entry& entry) {
  if (!(entry.needs_probe() || entry.awaits_delivery()) || std::exchange(entry.unprobed, true)) return;
  unprobed_.push_back(entry.fd());
  start_ticking();
}

// A hang-up is level-triggered, so leaving unread sockets in the poll set would spin. No event tells of a delivery.
void Loop::probe() {
  const short peer_end = platform::peer_end_event();
  std::vector<Entry*> due;
  for (size_t cost = 0; !unprobed_.empty() && cost < kProbesPerTick; unprobed_.pop_front()) {
    Entry* entry = entry_at(unprobed_.front());
    if (entry == nullptr || !std::exchange(entry->unprobed, false)) continue;
    if (!entry->needs_probe() && !entry->awaits_delivery()) continue;
    due.push_back(entry);
    cost += entry->awaits_delivery() ? kDeliveryProbeCost : 1;
  }
  std::vector<pollfd> probes;
  for (Entry* entry : due) {
    if (entry->awaits_delivery() && entry->unacknowledged() <= 1) report(*entry, kDelivered);
    if (entry->needs_probe()) probes.push_back({entry->fd(), peer_end, 0});
    queue_probe(*entry);
  }
  if (probes.empty() || ::poll(probes.data(), static_cast<nfds_t>(probes.size()), 0) <= 0) return;
  for (const pollfd& probed : probes) {
    Entry& entry = *entry_at(probed.fd);
    const bool failed = (probed.revents & (POLLERR | POLLNVAL)) != 0;
    if (entry.note_probe(failed, (probed.revents & (POLLHUP | peer_end)) != 0)) report(entry, kHangUp);
  }
}

}  // namespace bufduplex
