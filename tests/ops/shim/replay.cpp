// Runs one launch of the real kernels. Arguments are NAME=NUMBER or NAME@FILE, and files are written back.
//
// SHIM_CAPABILITY=75 stands for that GPU.
#include "launch.cu"

namespace aislam::gpu {
Pack<char, 16> shared_memory[shim::kSharedLimit / 16];
}
char* const shim::memory = reinterpret_cast<char*>(aislam::gpu::shared_memory);
void (*shim::call)(const void*, const void*);

template <class Problem>
void call_with(const void* kernel, const void* argument) {
  reinterpret_cast<void (*)(Problem)>(kernel)(*static_cast<const Problem*>(argument));
}

// A file's bytes, in an allocation of exactly their size, so that AddressSanitizer sees any overrun.
struct Array {
  FILE* file;
  std::vector<char> bytes;
};

int main(int count, char** arguments) {
  aislam::gpu::Fields fields;
  std::vector<Array> arrays;
  arrays.reserve(count);
  for (int i = 1; i < count; ++i) {
    const size_t length = strcspn(arguments[i], "=@");
    const char* text = arguments[i] + length + 1;
    int64_t value = atoll(text);
    if (arguments[i][length] == '@') {
      FILE* file = fopen(text, "r+b");
      fseek(file, 0, SEEK_END);
      std::vector<char>& bytes = arrays.emplace_back(Array{file, std::vector<char>(ftell(file))}).bytes;
      rewind(file);
      if (fread(bytes.data(), 1, bytes.size(), file) != bytes.size()) return 1;
      value = reinterpret_cast<int64_t>(bytes.data());
    }
    fields[std::string(arguments[i], length)] = value;
  }
  if (fields.at("kind") == aislam::gpu::kPreparation) shim::call = call_with<aislam::gpu::Preparation>;
  if (fields.at("kind") == aislam::gpu::kBand) shim::call = call_with<aislam::gpu::Band>;
  if (fields.at("kind") == aislam::gpu::kLowRank) shim::call = call_with<aislam::gpu::LowRank>;
  if (const char* capability = getenv("SHIM_CAPABILITY")) shim::capability = atoi(capability);
  if (const std::string reason = aislam::gpu::unavailable(0); !reason.empty())
    throw std::runtime_error(reason);
  aislam::gpu::run(fields, 0, 0);
  for (const Array& array : arrays) {
    rewind(array.file);
    fwrite(array.bytes.data(), 1, array.bytes.size(), array.file);
    fclose(array.file);
  }
}
