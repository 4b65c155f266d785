// Runs one launch of the real kernels. Arguments are NAME=NUMBER or NAME@FILE, and files are written back.
#include <functional>
#include <map>

#include "launch.cu"

namespace aislam::gpu {
Pack<char, 16> shared_memory[shim::kSharedLimit / 16];
}
char* const shim::memory = reinterpret_cast<char*>(aislam::gpu::shared_memory);

using Self = aislam::gpu::Problem;

struct Fields {
  Self problem;
  std::map<std::string, std::function<void(int64_t)>> setters;

  template <class T>
  void def_readwrite(const char* name, T Self::* member) {
    setters[name] = [this, member](int64_t value) { problem.*member = value; };
  }
};

int main(int count, char** arguments) {
  Fields fields;
  GPU_FIELDS;
  std::map<FILE*, std::vector<char>> buffers;
  for (int i = 1; i < count; ++i) {
    const size_t length = strcspn(arguments[i], "=@");
    const char* text = arguments[i] + length + 1;
    int64_t value = atoll(text);
    if (arguments[i][length] == '@') {
      FILE* file = fopen(text, "r+b");
      fseek(file, 0, SEEK_END);
      std::vector<char>& buffer = buffers[file] = std::vector<char>(ftell(file));
      rewind(file);
      if (fread(buffer.data(), 1, buffer.size(), file) != buffer.size()) return 1;
      value = reinterpret_cast<int64_t>(buffer.data());
    }
    fields.setters.at(std::string(arguments[i], length))(value);
  }
  aislam::gpu::run(fields.problem, 0, 0);
  for (auto& [file, buffer] : buffers)
    rewind(file), fwrite(buffer.data(), 1, buffer.size(), file), fclose(file);
}
