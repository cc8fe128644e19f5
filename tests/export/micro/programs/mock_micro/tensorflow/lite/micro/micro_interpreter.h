// Stands in for the few declarations of TFLite Micro that the glue uses: its wheel has no headers.
// Invoke() writes the inputs to standard error, and reads from standard input what Micro's kernels made of them.
// The test defines INPUT_SIZES and OUTPUT_SIZES, in bytes.
#pragma once
#include <cstddef>
#include <cstdint>
#include <cstdio>
#include <vector>

enum TfLiteStatus { kTfLiteOk, kTfLiteError };

struct TfLiteTensor {
  TfLiteTensor(size_t size) : bytes(size) { data.f = new float[size / 4 + 1]; }
  union {
    float *f;
    char *raw;
  } data;
  size_t bytes;
};

namespace tflite {

struct Model;
inline const Model *GetModel(const void *bytes) { return static_cast<const Model *>(bytes); }

struct MicroOpResolver {
  unsigned n_missing;
};

class MicroInterpreter {
 public:
  MicroInterpreter(const Model *, const MicroOpResolver &resolver, uint8_t *, size_t) : resolver_(resolver) {}
  TfLiteStatus AllocateTensors() { return resolver_.n_missing ? kTfLiteError : kTfLiteOk; }
  TfLiteTensor *input(size_t index) { return &inputs_.at(index); }
  TfLiteTensor *output(size_t index) { return &outputs_.at(index); }
  size_t arena_used_bytes() const { return 0; }

  TfLiteStatus Invoke() {
    for (auto &tensor : inputs_) fwrite(tensor.data.raw, tensor.bytes, 1, stderr);
    for (auto &tensor : outputs_) {
      if (!fread(tensor.data.raw, tensor.bytes, 1, stdin)) return kTfLiteError;
    }
    return kTfLiteOk;
  }

 private:
  const MicroOpResolver &resolver_;
  std::vector<TfLiteTensor> inputs_ = {INPUT_SIZES}, outputs_ = {OUTPUT_SIZES};
};

}  // namespace tflite
