/* Chooses how the kernels are built, so that a compiler needs no flag for them. */
#ifndef DF_STANDALONE_H
#define DF_STANDALONE_H

#ifndef DF_STANDALONE
#define DF_STANDALONE
#endif

/* DF_SMALL takes the kernels for microcontrollers, and DF_USUAL the faster ones for computers. */
#if !defined(DF_SMALL) && !defined(DF_USUAL) && __SIZEOF_POINTER__ < 8
#define DF_SMALL
#endif
#if defined(__aarch64__) && !defined(DF_SMALL) && !defined(DF_NEON)
#define DF_NEON
#endif

#if defined(__BYTE_ORDER__) && __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "A learner's files are little-endian, and it does not run on a big-endian target"
#endif

/* Every error but the last three leaves the learner as it was. */
enum {
  DF_OK = 0,
  DF_BAD_ARGUMENT = -1, /* a pointer is NULL */
  DF_BAD_LABEL = -2,    /* it is no class, and not the next spare one */
  DF_BAD_SAMPLE = -3,   /* a value is not finite, or is beyond 1e15 */
  DF_BAD_FILE = -4,     /* it is torn, damaged, unreadable or of another network */
  DF_TOO_EARLY = -7,    /* a new class must wait until a few samples of each old one are learned */
  DF_NOT_WRITTEN = -8,  /* the callback failed */
  DF_DIVERGED = -5,     /* the scores are not finite: load an earlier state, and lower the rate */
  DF_BAD_BUILD = -6,    /* not all of the sources were compiled with the same choice of DF_SMALL */
  DF_RESTARTED = -9     /* a sound file could not be read again, so the exported state is back */
};

#endif
