#include "pool.h"

#include <gtest/gtest.h>

namespace bufduplex {
namespace {

struct Item {
  static inline int alive = 0;
  static inline bool available = true;

  static std::unique_ptr<Item> create() { return available ? std::make_unique<Item>() : nullptr; }
  Item() { ++alive; }
  ~Item() { --alive; }
  [[nodiscard]] bool empty() const { return size == 0; }

  int size = 0;
};

class PoolTest : public testing::Test {
 protected:
  void SetUp() override { Item::available = true; }

  void borrow_and_return(size_t count) {
    std::vector<Pool<Item>::Loan> loans(count);
    for (auto& loan : loans) loan = pool.borrow();
  }

  Pool<Item> pool{4};
};

TEST_F(PoolTest, LendsTheMostRecentlyUsedItem) {
  auto first = pool.borrow();
  auto second = pool.borrow();
  const Item* recent = first.get();
  second.reset();
  first.reset();
  EXPECT_EQ(pool.borrow().get(), recent);
  EXPECT_EQ(Item::alive, 2);
}

TEST_F(PoolTest, LendsNoMoreThanItsLimit) {
  std::vector<Pool<Item>::Loan> loans(4);
  for (auto& loan : loans) loan = pool.borrow();
  EXPECT_EQ(pool.lent(), 4U);
  EXPECT_EQ(pool.borrow(), nullptr);
  loans.pop_back();
  EXPECT_NE(pool.borrow(), nullptr);
}

TEST_F(PoolTest, KeepsNoMoreSpareThanItsLimit) {
  borrow_and_return(6);
  EXPECT_EQ(pool.lent(), 0U);
  EXPECT_EQ(pool.spare(), 4U);
  EXPECT_EQ(Item::alive, 4);
}

TEST_F(PoolTest, DestroysAnItemThatComesBackWithBytes) {
  pool.borrow()->size = 1;
  EXPECT_EQ(Item::alive, 0);
  EXPECT_TRUE(pool.borrow()->empty());
}

TEST_F(PoolTest, CountsNoLoanWhenCreationFails) {
  Item::available = false;
  EXPECT_EQ(pool.borrow(), nullptr);
  EXPECT_EQ(pool.lent(), 0U);
}

TEST_F(PoolTest, AsksAgainAfterARefusalOnlyOnceTrimmed) {
  Item::available = false;
  pool.borrow();
  Item::available = true;
  EXPECT_EQ(pool.borrow(), nullptr);
  pool.trim();
  EXPECT_NE(pool.borrow(), nullptr);
}

TEST_F(PoolTest, ShrinksToWhatWasUsedSinceTheLastTrim) {
  borrow_and_return(3);
  pool.trim();
  EXPECT_EQ(Item::alive, 3);
  borrow_and_return(1);
  pool.trim();
  EXPECT_EQ(Item::alive, 1);
  pool.trim();
  EXPECT_EQ(Item::alive, 0);
}

TEST_F(PoolTest, ClearSparesLoans) {
  borrow_and_return(3);
  pool.trim();
  auto loan = pool.borrow();
  pool.clear();
  pool.trim();
  EXPECT_EQ(Item::alive, 1);
  loan.reset();
  EXPECT_EQ(pool.spare(), 1U);
}

}  // namespace
}  // namespace bufduplex
