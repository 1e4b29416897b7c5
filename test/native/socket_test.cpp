#include "socket.h"

#include <cstdlib>
#include <filesystem>
#include <fstream>

#include "support.h"

namespace bufduplex {
namespace {

TEST(Descriptor, ClosesOnceWhereverItWasMoved) {
  auto [first, second] = platform::open_socket_pair();
  const int replaced = first.get();
  const int moved = second.get();
  first = std::move(second);
  EXPECT_FALSE(is_open(replaced));
  second = Descriptor();
  EXPECT_TRUE(is_open(moved));
  { const Descriptor last(std::move(first)); }
  EXPECT_FALSE(is_open(moved));
}

class SocketTest : public testing::Test {
 protected:
  void start_flow() {
    source.flow = std::make_unique<Flow>(pools, source, sink);
    sink.feeder = &source;
  }

  Pools pools;
  Link in;
  Link out;
  Socket source{std::move(in.ours.descriptor)};
  Socket sink{std::move(out.ours.descriptor)};
};

TEST_F(SocketTest, PollsForWhatIsWantedAndIsProbedUnlessRead) {
  for (const uint8_t wanted : {0, 1, 2, 3}) {
    source.wanted = wanted;
    EXPECT_EQ(source.interest(), wanted);
    EXPECT_EQ(source.needs_probe(), (wanted & kReadable) == 0);
  }
}

TEST_F(SocketTest, AFlowTakesOverOneDirectionOfEachSocket) {
  source.wanted = kWritable;
  sink.wanted = kReadable | kWritable;
  start_flow();
  EXPECT_EQ(source.interest(), kReadable | kWritable);
  EXPECT_EQ(sink.interest(), kReadable);
  in.deliver("x");
  source.flow->fill();
  EXPECT_EQ(sink.interest(), kReadable | kWritable);
  source.flow->drain();
  EXPECT_EQ(sink.interest(), kReadable);
}

TEST_F(SocketTest, IsNotPolledForInputThatHasEnded) {
  source.wanted = kReadable;
  start_flow();
  in.peer = Descriptor();
  wait_for(source.fd(), POLLIN);
  source.flow->fill();
  EXPECT_EQ(source.interest(), 0U);
  EXPECT_TRUE(source.needs_probe());
}

TEST_F(SocketTest, TellsOfAnEndOnceAndOfAFailureAlways) {
  EXPECT_FALSE(source.note_probe(false, false));
  EXPECT_TRUE(source.note_probe(false, true));
  EXPECT_FALSE(source.note_probe(false, true));
  EXPECT_TRUE(source.note_probe(true, true));
}

TEST_F(SocketTest, KeepsTheNewsOfAnEndUntilItsFlowIsOver) {
  start_flow();
  EXPECT_FALSE(source.note_probe(false, true));
  EXPECT_TRUE(source.note_probe(true, false));
  source.flow.reset();
  EXPECT_TRUE(source.note_probe(false, true));
}

TEST_F(SocketTest, KeepsItsFirstError) {
  EXPECT_EQ(source.checked(0), 0);
  EXPECT_EQ(source.fail(-ECONNRESET), -ECONNRESET);
  EXPECT_EQ(source.fail(-EPIPE), -ECONNRESET);
  EXPECT_EQ(source.checked(5), 5);
  EXPECT_EQ(source.checked(0), -ECONNRESET);
}

TEST_F(SocketTest, ResetReachesThePeerPastAnotherHolder) {
  const Descriptor copy = sys::duplicate(source.fd());
  ASSERT_TRUE(copy);
  sys::reset(source.fd());
  source.close();
  wait_for(in.peer.get(), 0);
  EXPECT_EQ(sys::take_error(in.peer.get()), -ECONNRESET);
}

class SocketFileTest : public testing::Test {
 protected:
  void TearDown() override { std::filesystem::remove_all(directory); }

  static std::string make_directory() {
    std::string name = testing::TempDir() + "bufduplex-XXXXXX";
    return ::mkdtemp(name.data());
  }

  std::unique_ptr<Socket> bind() {
    Address address;
    address.parse(path, Address::kPathPort);
    auto socket = std::make_unique<Socket>(sys::bind(address, false, false));
    EXPECT_TRUE(socket->descriptor);
    socket->file = std::make_unique<SocketFile>(path);
    return socket;
  }

  std::string directory = make_directory();
  std::string path = directory + "/socket";
};

TEST_F(SocketFileTest, IsRemovedOnClose) {
  const auto socket = bind();
  const int fd = socket->fd();
  EXPECT_TRUE(std::filesystem::is_socket(path));
  socket->close();
  EXPECT_FALSE(std::filesystem::exists(path));
  EXPECT_FALSE(is_open(fd));
}

TEST_F(SocketFileTest, LeavesASuccessorsSocket) {
  const auto first = bind();
  std::filesystem::remove(path);
  const auto second = bind();
  first->close();
  EXPECT_TRUE(std::filesystem::is_socket(path));
}

TEST_F(SocketFileTest, LeavesAPlainFile) {
  const auto socket = bind();
  std::filesystem::remove(path);
  std::ofstream(path) << "kept";
  socket->close();
  EXPECT_TRUE(std::filesystem::is_regular_file(path));
}

}  // namespace
}  // namespace bufduplex
