#include "calls.h"

#include <algorithm>
#include <array>
#include <cstring>
#include <initializer_list>
#include <vector>

#include "define.h"
#include "platform.h"
#include "send_file.h"
#include "sys.h"
#include "tls_calls.h"

namespace bufduplex {
namespace {

// IOV_MAX on Linux and macOS.
constexpr uint32_t kMaxChunks = 1024;
constexpr size_t kMaxRead = size_t{1} << 30U;

Napi::Value numbers(const Call& call, std::initializer_list<double> values) {
  auto array = Napi::Float64Array::New(call.env(), values.size());
  if (!array.IsEmpty()) std::copy(values.begin(), values.end(), array.Data());
  return {call.env(), array};
}

Napi::Value address_result(const Call& call, int error, const Address& address) {
  return error != 0 ? call.result(error) : Napi::String::New(call.env(), address.format());
}

Napi::Value listen(const Call& call, Loop& loop) {
  Address address;
  if (const int error = address.parse(call.text(0), call.integer(1)); error != 0) return call.result(error);
  const int fd = loop.add(sys::bind(address, call.flag(3), call.flag(4)));
  if (fd < 0) return call.result(fd);
  Socket& listener = *loop.find(fd);
  if (address.family() == AF_UNIX) listener.file = std::make_unique<SocketFile>(call.text(5));
  const int error = sys::listen(fd, call.integer(2));
  if (error != 0) loop.close(listener);
  return call.result(error != 0 ? error : fd);
}

int add_copy(Loop& loop, Descriptor copy) {
  const int fd = loop.add(std::move(copy));
  if (fd >= 0) loop.find(fd)->shared = true;
  return fd;
}

Napi::Value inherit(const Call& call, Loop& loop) {
  const int fd = call.integer(0);
  return call.result(loop.find(fd) != nullptr ? -EBUSY : add_copy(loop, sys::inherit(fd, call.integer(1))));
}

Napi::Value connect(const Call& call, Loop& loop) {
  Address remote;
  Address local;
  const std::string local_host = call.text(2);
  int error = remote.parse(call.text(0), call.integer(1));
  if (error == 0 && !local_host.empty()) error = local.parse(local_host, call.integer(3));
  return call.result(error != 0 ? error : loop.add(sys::connect(remote, local_host.empty() ? nullptr : &local)));
}

Napi::Value pair(const Call& call, Loop& loop) {
  auto [first, second] = platform::open_socket_pair();
  const int one = second ? loop.add(std::move(first)) : second.get();
  const int other = one < 0 ? one : loop.add(std::move(second));
  if (one >= 0 && other < 0) loop.close(*loop.find(one));
  return other < 0 ? call.result(other) : numbers(call, {static_cast<double>(one), static_cast<double>(other)});
}

Napi::Value duplicate(const Call& call, Loop& loop) {
  const int fd = call.integer(0);
  return call.result(loop.find(fd) != nullptr ? -EBUSY : add_copy(loop, sys::duplicate(fd)));
}

Napi::Value usage(const Call& call, Loop& loop) {
  const Pools& pools = loop.pools();
  return numbers(call,
                 {static_cast<double>(pools.pipes.lent() + pools.pipes.spare()),
                  static_cast<double>(pools.blocks.lent_bytes()), static_cast<double>(pools.blocks.spare_bytes())});
}

Napi::Value borrow(const Call& call, Loop& loop) {
  return {call.env(), loop.blocks().borrow(call.env(), static_cast<size_t>(call.large_integer(0)))};
}

template <bool kReusable>
Napi::Value give_back(const Call& call, Loop& loop) {
  loop.blocks().give_back(call.integer(0), kReusable);
  loop.start_ticking();
  return {};
}

Napi::Value send_chunks(const Call& call, Loop& loop) {
  uint32_t count = 0;
  napi_get_array_length(call.env(), call.value(1), &count);
  std::vector<napi_value> views(std::min(count, kMaxChunks));
  if (!call.read_elements(1, views)) return call.result(-EINVAL);
  std::vector<iovec> chunks;
  chunks.reserve(views.size());
  size_t budget = INT32_MAX;
  for (napi_value view : views) {
    const std::span<std::byte> bytes = call.bytes(view);
    // Skipping a chunk whose memory is gone would leave a hole in the stream.
    if (bytes.empty()) return call.result(-EFAULT);
    chunks.push_back({bytes.data(), std::min(bytes.size(), budget)});
    budget -= chunks.back().iov_len;
  }
  Socket* socket = loop.find(call.integer(0));
  return call.result(socket == nullptr ? -EBADF : loop.after_transfer(*socket, socket->send(chunks)));
}

Napi::Value accept(const Call& call, Loop& loop, Socket& listener) {
  const std::span<std::byte> peer_text = call.bytes(call.value(1));
  Address peer;
  // accept has no flag that keeps one call from blocking, and whoever shares the socket can change its mode.
  if (listener.shared) sys::set_nonblocking(listener.fd());
  const int fd = loop.add(platform::accept(listener.fd(), peer));
  if (fd >= 0 && !peer_text.empty()) {
    const size_t size = peer.format().copy(reinterpret_cast<char*>(peer_text.data() + 1), peer_text.size() - 1);
    peer_text[0] = static_cast<std::byte>(size);
  }
  return call.result(fd);
}

ssize_t receive(Loop& loop, Socket& socket, std::span<std::byte> target) {
  iovec part{target.data(), target.size()};
  return loop.note_read(loop.after_transfer(socket, socket.receive({&part, 1})));
}

ssize_t send(Loop& loop, Socket& socket, std::span<std::byte> bytes) {
  iovec part{bytes.data(), bytes.size()};
  return loop.after_transfer(socket, socket.send({&part, 1}));
}

using Transfer = ssize_t (*)(Loop&, Socket&, std::span<std::byte>);

// An empty read would look like the end of the input.
template <Transfer kTransfer>
ssize_t transfer_unless_empty(Loop& loop, Socket& socket, std::span<std::byte> memory) {
  return memory.empty() ? -EFAULT : kTransfer(loop, socket, memory);
}

Napi::Value receive_into(const Call& call, Loop& loop, Socket& socket) {
  const std::span<std::byte> target = call.bytes(call.value(1));
  return call.result(transfer_unless_empty<receive>(loop, socket, target.first(std::min(target.size(), kMaxRead))));
}

template <Transfer kTransfer>
Napi::Value transfer(const Call& call, Loop& loop, Socket& socket) {
  const auto memory = Call::slice(loop.blocks().bytes(call.integer(1)), call.large_integer(2), call.integer(3));
  return call.result(transfer_unless_empty<kTransfer>(loop, socket, memory));
}

template <Transfer kTransfer>
Napi::Value transfer_each(const Call& call, Loop& loop) {
  struct Slot {
    int32_t fd;
    int32_t block;
    int32_t offset_then_result;
    int32_t length;
  };
  const auto slots =
      Call::slice(call.bytes(call.value(0)), 0, std::clamp(call.integer(1), 0, 1 << 16) * int{sizeof(Slot)});
  for (size_t at = 0; at < slots.size(); at += sizeof(Slot)) {
    Slot slot{};
    std::memcpy(&slot, &slots[at], sizeof slot);
    Socket* socket = loop.find(slot.fd);
    const auto memory = Call::slice(loop.blocks().bytes(slot.block), slot.offset_then_result, slot.length);
    slot.offset_then_result =
        socket == nullptr ? -EBADF : static_cast<int32_t>(transfer_unless_empty<kTransfer>(loop, *socket, memory));
    std::memcpy(&slots[at], &slot, sizeof slot);
  }
  return call.result(slots.empty() ? -EINVAL : 0);
}

Napi::Value watch(const Call& call, Loop& loop, Socket& socket) {
  loop.watch(socket, static_cast<unsigned>(call.integer(1)));
  return call.result(0);
}

Napi::Value set_referenced(const Call& call, Loop& loop, Socket& socket) {
  loop.set_referenced(socket, call.flag(1));
  return call.result(0);
}

Napi::Value mark_shared(const Call& call, Loop& /*loop*/, Socket& socket) {
  socket.shared = true;
  return call.result(0);
}

Napi::Value set_option(const Call& call, Loop& /*loop*/, Socket& socket) {
  return call.result(sys::set_option(socket.fd(), sys::Option{call.integer(1)}, call.integer(2)));
}

Napi::Value local_address(const Call& call, Loop& /*loop*/, Socket& socket) {
  Address address;
  return address_result(call, sys::local_address(socket.fd(), address), address);
}

Napi::Value remote_address(const Call& call, Loop& /*loop*/, Socket& socket) {
  Address address;
  return address_result(call, sys::remote_address(socket.fd(), address), address);
}

Napi::Value take_error(const Call& call, Loop& /*loop*/, Socket& socket) {
  return call.result(Loop::take_error(socket));
}

Napi::Value unacknowledged(const Call& call, Loop& /*loop*/, Socket& socket) {
  return call.result(socket.unacknowledged());
}

Napi::Value shutdown(const Call& call, Loop& loop, Socket& socket) {
  const int one_way = call.flag(1) ? SHUT_RD : SHUT_WR;
  return call.result(loop.after_transfer(socket, socket.shutdown(call.flag(1) && call.flag(2) ? SHUT_RDWR : one_way)));
}

Napi::Value close(const Call& call, Loop& loop, Socket& socket) {
  if (call.flag(1)) sys::reset(socket.fd());
  loop.close(socket);
  return call.result(0);
}

Napi::Value start_flow(const Call& call, Loop& loop, Socket& source) {
  Socket* sink = loop.find(call.integer(1));
  // A length of -1 is none.
  const FlowLimits limits{static_cast<uint64_t>(call.large_integer(2)), call.flag(3)};
  return call.result(sink == nullptr ? -EBADF : loop.start_flow(source, *sink, limits));
}

Napi::Value pull_flow(const Call& call, Loop& loop, Socket& source) {
  const int allowance = call.integer(1);
  if (!source.flow || allowance <= 0) return call.result(-EINVAL);
  return call.result(static_cast<int64_t>(loop.pull_flow(source, static_cast<size_t>(allowance))));
}

Napi::Value send_from_file(const Call& call, Loop& /*loop*/, Socket& socket) {
  const int64_t offset = call.large_integer(2);
  const int count = call.integer(3);
  if (offset < 0 || count <= 0) return call.result(-EINVAL);
  return call.result(send_file(socket, call.integer(1), offset, static_cast<size_t>(count)));
}

Napi::Value flow_status(const Call& call, Loop& /*loop*/, Socket& source) {
  std::array<double, 5> status{};
  const std::span<std::byte> target = call.bytes(call.value(1));
  if (!source.flow || target.size() != sizeof status) return call.result(-EINVAL);
  const Flow& flow = *source.flow;
  status = {static_cast<double>(flow.received()), static_cast<double>(flow.sent()),
            static_cast<double>(flow.source_error()), static_cast<double>(flow.sink_error()), flow.ended() ? 1.0 : 0.0};
  std::memcpy(target.data(), status.data(), sizeof status);
  return call.result(0);
}

Napi::Value end_flow(const Call& call, Loop& loop, Socket& source) {
  const std::span<std::byte> target = call.bytes(call.value(1));
  if (!source.flow || target.size() != source.flow->held()) return call.result(-EINVAL);
  const bool whole = source.flow->take_held(target);
  loop.end_flow(source);
  return call.result(whole ? 0 : -EIO);
}

}  // namespace

Napi::Object make_calls(Napi::Env env, Loop& loop) {
  const Napi::Object calls = Napi::Object::New(env);
  define<on_loop<listen>>(calls, "listen", loop);
  define<on_loop<connect>>(calls, "connect", loop);
  define<on_loop<pair>>(calls, "pair", loop);
  define<on_loop<inherit>>(calls, "inherit", loop);
  define<on_loop<duplicate>>(calls, "duplicate", loop);
  define<on_loop<usage>>(calls, "usage", loop);
  define<on_loop<borrow>>(calls, "borrow", loop);
  define<on_loop<give_back<true>>>(calls, "giveBack", loop);
  define<on_loop<give_back<false>>>(calls, "abandon", loop);
  define<on_loop<send_chunks>>(calls, "sendChunks", loop);
  define<on_loop<transfer_each<receive>>>(calls, "receiveEach", loop);
  define<on_loop<transfer_each<send>>>(calls, "sendEach", loop);
  define<on_socket<accept>>(calls, "accept", loop);
  define<on_socket<transfer<receive>>>(calls, "receive", loop);
  define<on_socket<receive_into>>(calls, "receiveInto", loop);
  define<on_socket<transfer<send>>>(calls, "send", loop);
  define<on_socket<send_from_file>>(calls, "sendFile", loop);
  define<on_socket<watch>>(calls, "watch", loop);
  define<on_socket<set_referenced>>(calls, "setReferenced", loop);
  define<on_socket<mark_shared>>(calls, "markShared", loop);
  define<on_socket<set_option>>(calls, "setOption", loop);
  define<on_socket<local_address>>(calls, "localAddress", loop);
  define<on_socket<remote_address>>(calls, "remoteAddress", loop);
  define<on_socket<take_error>>(calls, "takeError", loop);
  define<on_socket<unacknowledged>>(calls, "unacknowledged", loop);
  define<on_socket<shutdown>>(calls, "shutdown", loop);
  define<on_socket<close>>(calls, "close", loop);
  define<on_socket<start_flow>>(calls, "startFlow", loop);
  define<on_socket<pull_flow>>(calls, "pullFlow", loop);
  define<on_socket<flow_status>>(calls, "flowStatus", loop);
  define<on_socket<end_flow>>(calls, "endFlow", loop);
  calls.Set("tls", make_tls_calls(env, loop));
  return calls;
}

}  // namespace bufduplex
