#include "block_table.h"

#include <utility>

namespace bufduplex {

struct BlockTable::View {
  View(napi_env owner, std::shared_ptr<std::vector<uint32_t>> numbers)
      : env(owner), free_numbers(std::move(numbers)), number(free_numbers->back()) {
    free_numbers->pop_back();
  }
  View(const View&) = delete;
  View& operator=(const View&) = delete;
  ~View() {
    if (object != nullptr) napi_delete_reference(env, object);
    free_numbers->push_back(number);
  }

  napi_env env;
  std::shared_ptr<std::vector<uint32_t>> free_numbers;
  uint32_t number;
  napi_ref object = nullptr;
};

napi_value BlockTable::borrow(napi_env env, size_t size) {
  BlockPool::Loan block = pool_.borrow(size);
  if (!block || (!block->view && !show(env, *block))) return nullptr;
  const View& view = *static_cast<View*>(block->view.get());
  napi_value object = nullptr;
  if (napi_get_reference_value(env, view.object, &object) == napi_ok) loans_[view.number] = std::move(block);
  return object;
}

void BlockTable::give_back(int number, bool reusable) {
  if (!holds(number)) return;
  BlockPool::Loan block = std::move(loans_[static_cast<size_t>(number)]);
  if (!reusable) pool_.abandon(std::move(block));
}

bool BlockTable::show(napi_env env, Block& block) {
  using Memory = std::shared_ptr<std::byte>;
  if (free_numbers_->empty()) {
    free_numbers_->push_back(static_cast<uint32_t>(loans_.size()));
    loans_.emplace_back();
  }
  auto view = std::make_shared<View>(env, free_numbers_);
  // The finalizer owns this share. Node may run it even if the call fails, so it is never deleted here.
  auto* share = new Memory(block.memory);
  const napi_finalize let_go = [](napi_env /*env*/, void* /*data*/, void* hint) { delete static_cast<Memory*>(hint); };
  napi_value bytes = nullptr;
  napi_value number = nullptr;
  napi_value object = nullptr;
  if (napi_create_external_buffer(env, block.size, block.memory.get(), let_go, share, &bytes) != napi_ok ||
      napi_create_uint32(env, view->number, &number) != napi_ok || napi_create_object(env, &object) != napi_ok) {
    return false;
  }
  // Unlike an assignment, a definition runs no setter of Object.prototype.
  const std::array<napi_property_descriptor, 2> properties{{
      {"bytes", nullptr, nullptr, nullptr, nullptr, bytes, napi_default_jsproperty, nullptr},
      {"number", nullptr, nullptr, nullptr, nullptr, number, napi_default_jsproperty, nullptr},
  }};
  if (napi_define_properties(env, object, properties.size(), properties.data()) != napi_ok ||
      napi_create_reference(env, object, 1, &view->object) != napi_ok) {
    return false;
  }
  block.view = std::move(view);
  return true;
}

}  // namespace bufduplex
