// Transforms a tile straight from what is stored. The input is normalised, and grad_output is
// formed, in the registers that the transform reads. Columns of padding cost nothing.
#pragma once

#include "fusion/grad_output.h"

namespace df {

// Takes some channels of the 6x6 patch round the tile at (y, x) of an image's row.
void transform_input(const Geometry& geometry, const MicroBatch& micro_batch, const Input& input,
                     Index image, Index row, Index y, Index x, Range channels, float* spectrum);

// Takes such a patch of grad_output, for the dgrad.
void transform_patch(const Geometry& geometry, const GradOutputRow& grad_output, Index y, Index x,
                     Range channels, float* spectrum);

// Takes the tile itself, for the wgrad, and adds its pixels to the bias's gradient.
void transform_tile(const Geometry& geometry, const GradOutputRow& grad_output, Index y, Index x,
                    Range channels, float* spectrum, float* bias);

}  // namespace df
