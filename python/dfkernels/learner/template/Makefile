# Builds lib$name.a and the example. For a device, give CC, CXX, AR, CFLAGS and CXXFLAGS, and ask
# for lib$name.a alone. CPPFLAGS=-DDF_SMALL takes the small kernels on a 64-bit machine.
CFLAGS ?= -O2
CXXFLAGS ?= -O2
objects := $$(patsubst %.cpp,%.o,$name.cpp $$(wildcard kernels/*/*.cpp))

example: example.c lib$name.a
	$$(CC) -std=c11 $$(CPPFLAGS) $$(CFLAGS) $$(LDFLAGS) $$^ -lm -o $$@

lib$name.a: $$(objects)
	$$(AR) rcs $$@ $$^

%.o: %.cpp
	$$(CXX) -std=gnu++17 -fno-exceptions -fno-math-errno -ffunction-sections -Wno-psabi -Ikernels \
	  $$(CPPFLAGS) $$(CXXFLAGS) -c $$< -o $$@

clean:
	$$(RM) example lib$name.a $$(objects)

.PHONY: clean
