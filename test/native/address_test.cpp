#include "address.h"

#include <gtest/gtest.h>
#include <net/if.h>
#include <sys/un.h>

namespace bufduplex {
namespace {

using namespace std::string_literals;

constexpr int kPath = Address::kPathPort;
constexpr size_t kPathRoom = sizeof(sockaddr_un::sun_path);

std::string round_trip(const std::string& name, int port) {
  Address address;
  EXPECT_EQ(address.parse(name, port), 0) << name;
  return address.format();
}

int parse(const std::string& name, int port) { return Address().parse(name, port); }

TEST(Address, ReadsAndWritesHosts) {
  EXPECT_EQ(round_trip("127.0.0.1", 0), "0 127.0.0.1");
  EXPECT_EQ(round_trip("0:0:0:0:0:0:0:1", 65535), "65535 ::1");
  EXPECT_EQ(round_trip("::ffff:127.0.0.1", 80), "80 ::ffff:127.0.0.1");
}

TEST(Address, TakesAZoneByNameOrNumber) {
  EXPECT_EQ(round_trip("fe80::1%7", 80), "80 fe80::1%7");
  EXPECT_EQ(round_trip("fe80::1%lo", 80), "80 fe80::1%" + std::to_string(if_nametoindex("lo")));
}

TEST(Address, RefusesAZoneThatNamesNothing) {
  for (const char* host : {"fe80::1%", "fe80::1%missing", "fe80::1%1x", "fe80::1%99999999999"}) {
    EXPECT_EQ(parse(host, 80), -ENODEV) << host;
  }
}

TEST(Address, RefusesWhatIsNotANumericHost) {
  for (const auto& host : {""s, "localhost"s, "127.1"s, "127.0.0.1%1"s, "[::1]"s, "127.0.0.1\0.x"s, "::1\0x"s}) {
    EXPECT_EQ(parse(host, 80), -EINVAL) << host;
  }
}

TEST(Address, RefusesAPortOutOfRange) {
  for (const int port : {-2, 65536, INT32_MIN}) EXPECT_EQ(parse("127.0.0.1", port), -EINVAL) << port;
}

TEST(Address, NeverShortensAPath) {
  const std::string longest(kPathRoom - 1, 'a');
  EXPECT_EQ(round_trip(longest, kPath), "-1 " + longest);
  EXPECT_EQ(parse(longest + 'a', kPath), -ENAMETOOLONG);
  EXPECT_EQ(parse("a\0b"s, kPath), -EINVAL);
  EXPECT_EQ(parse("", kPath), -EINVAL);
}

TEST(Address, KeepsEveryByteOfAnAbstractName) {
  const std::string longest = '\0' + std::string(kPathRoom - 1, 'a');
  EXPECT_EQ(round_trip(longest, kPath), "-1 " + longest);
  EXPECT_EQ(parse(longest + 'a', kPath), -ENAMETOOLONG);
  EXPECT_EQ(round_trip("\0a\0b\0"s, kPath), "-1 \0a\0b\0"s);
}

TEST(Address, GivesAnUnnamedSocketAnEmptyPath) {
  for (const size_t length : {size_t{0}, sizeof(sa_family_t), size_t{16}, sizeof(sockaddr_storage)}) {
    Address address;
    address.storage.ss_family = AF_UNIX;
    address.length = static_cast<socklen_t>(length);
    EXPECT_EQ(address.format(), "-1 ") << length;
  }
}

}  // namespace
}  // namespace bufduplex
