// Runs calls of an AArch64 library for a Python that cannot load it, over standard input and
// output.
//
// A request is six words (kernel, threads, the sizes of the three parts that follow, and the
// product), the operands, the places of those that are offsets into the memory, and the memory. The
// answer is the status, the message, and the memory.
#include <dlfcn.h>

#include <cstdio>
#include <vector>

#include "api.h"

using Words = std::vector<df::Index>;

static bool receive(Words& words) {
  return std::fread(words.data(), 8, words.size(), stdin) == words.size();
}

int main(int, char** arguments) {
  void* library = dlopen(arguments[1], RTLD_NOW);
  if (!library) return std::fputs(dlerror(), stderr), 1;
  const char* names[] = {"df_prepare", "df_forward", "df_feedback",
                         "df_update",  "df_apply",   "df_muon"};
  for (Words header(6); receive(header);) {
    Words operands(header[2]), places(header[3]), memory(header[4]), scratch;
    if (!receive(operands) || !receive(places) || !receive(memory)) return 1;
    for (const df::Index place : places) operands[place] += df::Index(memory.data());
    const auto kernel = reinterpret_cast<df::Index (*)(const void*, df::Index, df::Context*)>(
        dlsym(library, names[header[0]]));
    df::Context context{header[1], df::Product(header[5]), nullptr, 0, 0, {}};
    df::Index status;
    while ((status = kernel(operands.data(), 8 * header[2], &context)) > 0) {
      scratch.assign(status / 8 + 1, -1);  // as floats, NaN
      context.scratch = scratch.data(), context.scratch_bytes = status;
    }
    std::fwrite(&status, 8, 1, stdout);
    std::fwrite(context.message, sizeof context.message, 1, stdout);
    std::fwrite(memory.data(), 8, memory.size(), stdout);
    std::fflush(stdout);
  }
}
