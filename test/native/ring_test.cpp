#include "ring.h"

#include "support.h"

namespace bufduplex {
namespace {

void put(Ring& ring, std::string_view bytes) {
  Ring::Segments space = ring.space();
  const size_t size = bytes.size();
  for (const iovec& part : space.span()) {
    bytes.remove_prefix(bytes.copy(static_cast<char*>(part.iov_base), part.iov_len));
  }
  ASSERT_TRUE(bytes.empty());
  ring.commit(size);
}

std::string contents(Ring& ring) {
  std::string bytes;
  Ring::Segments data = ring.data();
  for (const iovec& part : data.span()) bytes.append(static_cast<const char*>(part.iov_base), part.iov_len);
  return bytes;
}

size_t room(Ring& ring) {
  size_t total = 0;
  Ring::Segments space = ring.space();
  for (const iovec& part : space.span()) total += part.iov_len;
  return total;
}

TEST(Ring, HoldsExactlyItsCapacity) {
  BlockPool pool;
  const auto ring = std::make_unique<Ring>(pool.borrow(Ring::kCapacity));
  EXPECT_TRUE(ring->empty());
  const std::string bytes = random_bytes(Ring::kCapacity);
  put(*ring, bytes);
  EXPECT_TRUE(ring->full());
  EXPECT_EQ(room(*ring), 0U);
  EXPECT_TRUE(contents(*ring) == bytes);
}

TEST(Ring, WrapsInTwoSegments) {
  BlockPool pool;
  const auto ring = std::make_unique<Ring>(pool.borrow(Ring::kCapacity));
  put(*ring, std::string(Ring::kCapacity - 2, 'a'));
  ring->consume(Ring::kCapacity - 3);
  EXPECT_EQ(ring->space().count, 2U);
  put(*ring, "bc");
  EXPECT_EQ(ring->data().count, 1U);
  put(*ring, "de");
  EXPECT_EQ(ring->data().count, 2U);
  EXPECT_EQ(ring->space().count, 1U);
  EXPECT_EQ(contents(*ring), "abcde");
}

TEST(Ring, OffersOneSegmentAgainOnceEmpty) {
  BlockPool pool;
  const auto ring = std::make_unique<Ring>(pool.borrow(Ring::kCapacity));
  put(*ring, "abc");
  ring->consume(3);
  EXPECT_EQ(ring->space().count, 1U);
  EXPECT_EQ(room(*ring), Ring::kCapacity);
}

TEST(Ring, AgreesWithAStringOverRandomSteps) {
  BlockPool pool;
  const auto ring = std::make_unique<Ring>(pool.borrow(Ring::kCapacity));
  const std::string source = random_bytes(2 * Ring::kCapacity);
  std::minstd_rand random(7);
  // One step in four takes all there is, so that the edges are met often.
  const auto up_to = [&](size_t most) { return random() % 4 == 0 ? most : random() % (most + 1); };
  std::string model;
  for (int step = 0; step < 5000; ++step) {
    const std::string added = source.substr(random() % Ring::kCapacity, up_to(Ring::kCapacity - model.size()));
    put(*ring, added);
    model += added;
    ASSERT_TRUE(contents(*ring) == model) << "at step " << step;
    const size_t taken = up_to(model.size());
    ring->consume(taken);
    model.erase(0, taken);
    ASSERT_EQ(ring->size(), model.size());
    ASSERT_EQ(room(*ring), Ring::kCapacity - model.size());
  }
}

}  // namespace
}  // namespace bufduplex
