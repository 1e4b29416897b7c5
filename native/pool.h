#pragma once

#include <cstddef>
#include <memory>

#include "spare_list.h"

namespace bufduplex {

// Lends out items made by `Item::create()`, the most recently used first, and keeps those that come back.
// An item that is not `empty()` when it comes back is destroyed, so no borrower meets another's bytes.
// The pool outlives its loans.
template <typename Item>
class Pool {
  struct GiveBack {
    Pool* pool = nullptr;
    void operator()(Item* item) const { pool->take_back(std::unique_ptr<Item>(item)); }
  };

 public:
  using Loan = std::unique_ptr<Item, GiveBack>;

  explicit Pool(size_t max_lent) : max_lent_(max_lent) {}
  Pool(const Pool&) = delete;
  Pool& operator=(const Pool&) = delete;
  ~Pool() = default;

  // Null when no item can be had. Once the system has refused one, it is not asked again before the next trim.
  Loan borrow() {
    if (lent_ == max_lent_) return nullptr;
    std::unique_ptr<Item> item = spare_.pop();
    if (!item && !refused_) {
      item = Item::create();
      refused_ = !item;
    }
    if (!item) return nullptr;
    ++lent_;
    return Loan(item.release(), GiveBack{this});
  }

  // Destroys the items that nobody has borrowed since the last call.
  void trim() {
    spare_.trim();
    refused_ = false;
  }

  void clear() { spare_.clear(); }

  [[nodiscard]] size_t lent() const { return lent_; }
  [[nodiscard]] size_t spare() const { return spare_.size(); }

 private:
  void take_back(std::unique_ptr<Item> item) {
    --lent_;
    if (item->empty()) spare_.push(std::move(item));
  }

  SpareList<Item> spare_;
  size_t max_lent_;
  size_t lent_ = 0;
  bool refused_ = false;
};

}  // namespace bufduplex
