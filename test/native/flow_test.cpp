#include "flow.h"

#include <csignal>

#include "support.h"

namespace bufduplex {
namespace {

constexpr size_t kBulk = 20'000;

class FlowTest : public testing::Test {
 protected:
  // A flow splices the read that follows a large one.
  void turn_bulky() {
    in.deliver(std::string(kBulk, 'b'));
    flow.fill();
    flow.drain();
    for (size_t left = kBulk; left > 0; left -= receive_some(out.peer.get(), left).size()) {
      wait_for(out.peer.get(), POLLIN);
    }
  }

  void hold(std::string_view bytes) {
    in.deliver(bytes);
    flow.fill();
    ASSERT_EQ(flow.held(), bytes.size());
  }

  std::string take_held() {
    std::string bytes(flow.held(), '\0');
    EXPECT_TRUE(flow.take_held(std::as_writable_bytes(std::span(bytes))));
    return bytes;
  }

  // Passes `bytes` and then an end through the flow, to a reader that takes uneven bites.
  void expect_passed_on(const std::string& bytes) {
    std::minstd_rand random(3);
    std::string_view unsent = bytes;
    std::string arrived;
    while (!flow.done() || arrived.size() < flow.sent()) {
      if (!unsent.empty()) unsent.remove_prefix(send_some(in.peer.get(), unsent.substr(0, 1 + random() % 200'000)));
      if (unsent.empty()) sys::shutdown(in.peer.get(), SHUT_WR);
      flow.fill();
      ASSERT_LE(pools.blocks.lent_bytes() / Ring::kCapacity + pools.pipes.lent(), flow.held() > 0 ? 1U : 0U);
      spliced = spliced || pools.pipes.lent() > 0;
      flow.drain();
      arrived += receive_some(out.peer.get(), 1 + random() % 50'000);
    }
    EXPECT_TRUE(flow.ended());
    EXPECT_EQ(flow.received(), bytes.size());
    EXPECT_TRUE(arrived == bytes);
    EXPECT_EQ(pools.blocks.lent_bytes() / Ring::kCapacity + pools.pipes.lent(), 0U);
  }

  Pools pools;
  Link in;
  Link out;
  Flow flow{pools, in.ours, out.ours};
  bool spliced = false;
};

TEST_F(FlowTest, HoldsNothingWhileIdle) {
  turn_bulky();
  flow.fill();
  EXPECT_EQ(pools.blocks.lent_bytes() / Ring::kCapacity + pools.pipes.lent(), 0U);
  EXPECT_TRUE(flow.wants_input());
  EXPECT_FALSE(flow.wants_output());
}

TEST_F(FlowTest, ReadsNothingPastItsLength) {
  Flow body(pools, in.ours, out.ours, {.length = 4});
  in.deliver("bodynext");
  body.fill();
  EXPECT_FALSE(body.done());
  body.drain();
  EXPECT_TRUE(body.done());
  EXPECT_FALSE(body.wants_input());
  flow.fill();
  EXPECT_EQ(take_held(), "next");
}

TEST_F(FlowTest, AsksForAsLongAsItUsesItsWholeAllowance) {
  Flow metered(pools, in.ours, out.ours, {.metered = true});
  in.deliver("12345");
  metered.fill();
  EXPECT_EQ(metered.received(), 0U);
  EXPECT_FALSE(metered.wants_input());
  EXPECT_EQ(metered.pull(3), 3U);
  EXPECT_TRUE(metered.asking());
  EXPECT_EQ(metered.pull(3), 2U);
  EXPECT_TRUE(metered.wants_input());
}

TEST_F(FlowTest, CopiesSmallMessages) {
  expect_passed_on("hello");
  EXPECT_FALSE(spliced);
}

TEST_F(FlowTest, SplicesBulkToASlowReader) {
  expect_passed_on(random_bytes(12 << 20));
  EXPECT_TRUE(spliced);
}

TEST_F(FlowTest, CopiesBulkWhenNoPipeCanBeHad) {
  std::vector<Pool<Pipe>::Loan> taken(Pools::kMaxPipes);
  for (auto& loan : taken) loan = pools.pipes.borrow();
  turn_bulky();
  const std::string bytes = random_bytes(kBulk);
  hold(bytes);
  EXPECT_EQ(pools.blocks.lent_bytes() / Ring::kCapacity, 1U);
  EXPECT_TRUE(take_held() == bytes);
}

TEST_F(FlowTest, GivesUpTheBytesInItsPipe) {
  turn_bulky();
  const std::string bytes = random_bytes(kBulk);
  hold(bytes);
  EXPECT_EQ(pools.pipes.lent(), 1U);
  EXPECT_TRUE(take_held() == bytes);
  EXPECT_EQ(pools.pipes.spare(), 1U);
}

TEST_F(FlowTest, APipeThatHoldsBytesIsNeverLentAgain) {
  {
    Flow abandoned(pools, in.ours, out.ours);
    for (int read = 0; read < 2; ++read) {
      abandoned.drain();
      in.deliver(std::string(kBulk, 'x'));
      abandoned.fill();
    }
    ASSERT_EQ(pools.pipes.lent(), 1U);
  }
  EXPECT_EQ(pools.pipes.lent() + pools.pipes.spare(), 0U);
}

TEST_F(FlowTest, IsNotDoneUntilTheBytesBeforeTheEndHaveLeft) {
  hold("last");
  in.peer = Descriptor();
  wait_for(in.ours.fd(), POLLIN);
  flow.fill();
  EXPECT_TRUE(flow.ended());
  EXPECT_FALSE(flow.done());
  flow.drain();
  EXPECT_TRUE(flow.done());
}

TEST_F(FlowTest, AnUrgentByteIsNotAnEnd) {
  turn_bulky();
  ASSERT_EQ(::send(in.peer.get(), "!", 1, MSG_OOB), 1);
  in.deliver("after");
  sys::shutdown(in.peer.get(), SHUT_WR);
  wait_for(in.ours.fd(), POLLRDHUP);
  flow.fill();
  EXPECT_FALSE(flow.ended());
  EXPECT_EQ(take_held(), "after");
}

TEST_F(FlowTest, KeepsTheBytesThatCameBeforeAReset) {
  in.deliver("before");
  in.reset_from_peer();
  flow.fill();
  flow.fill();
  EXPECT_TRUE(flow.done());
  EXPECT_FALSE(flow.ended());
  EXPECT_EQ(flow.source_error(), -ECONNRESET);
  EXPECT_EQ(take_held(), "before");
}

TEST_F(FlowTest, SeesAResetWhileSplicing) {
  turn_bulky();
  in.reset_from_peer();
  flow.fill();
  EXPECT_EQ(flow.source_error(), -ECONNRESET);
  EXPECT_FALSE(flow.ended());
}

TEST_F(FlowTest, AResetThatAWriteMetIsNoCleanEndToTheOtherDirection) {
  Flow back(pools, out.ours, in.ours);
  hold("unsent");
  out.reset_from_peer();
  flow.drain();
  back.fill();
  EXPECT_EQ(flow.sink_error(), -ECONNRESET);
  EXPECT_EQ(back.source_error(), -ECONNRESET);
  EXPECT_FALSE(back.ended());
  EXPECT_EQ(take_held(), "unsent");
}

// The first send within the splice draws the reset, and a later one takes the error.
TEST_F(FlowTest, AShortSpliceHidesNoErrorAndRaisesNoSignal) {
  ASSERT_NE(std::signal(SIGPIPE, SIG_DFL), SIG_ERR);
  sys::set_option(in.peer.get(), sys::Option::kNoDelay, 1);
  turn_bulky();
  // Messages that are sent in turn with another socket's each take a slot of the pipe.
  const Link other;
  for (int message = 0; message < 40; ++message) {
    send_some(in.peer.get(), "message");
    send_some(other.peer.get(), "gap");
  }
  in.deliver("");
  flow.fill();
  out.peer = Descriptor();
  wait_for(out.ours.fd(), POLLRDHUP);
  flow.drain();
  if (flow.held() == 0) GTEST_SKIP() << "This kernel sent the whole pipe before the reset came";
  EXPECT_EQ(flow.sink_error(), -EPIPE);
}

}  // namespace
}  // namespace bufduplex
