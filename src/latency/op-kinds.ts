/** The classes of ONNX ops that matter for latency. An op in none of them is a kernel of its own. */

function named(names: string): ReadonlySet<string> {
  return new Set(names.split(/\s+/));
}

/** Each result depends on the inputs at its own place alone. */
export const POINTWISE =
  named(`Add Sum Sub Mul Div Pow Min Max Neg Abs Sqrt Reciprocal Exp Log Erf Relu Clip LeakyRelu
  PRelu Elu Selu Celu Gelu Mish Softplus Sigmoid HardSigmoid HardSwish Swish Tanh BatchNormalization`);

export const WEIGHTED = named('Conv ConvTranspose Gemm MatMul');

export const POOLS = named('MaxPool AveragePool');

/** They change a shape and move no data. */
export const VIEWS = named('Reshape Flatten Squeeze Unsqueeze');

/** Ops for which a runtime converts a feature map into a layout of its own. */
export const LAYERS = named('Conv MaxPool AveragePool GlobalAveragePool GlobalMaxPool');

/** Ops that can work in that layout, where their inputs already have it and none is broadcast. */
export const LAYOUT_KEEPERS = named(
  'Add Sum Mul Concat BatchNormalization Relu Clip LeakyRelu Sigmoid HardSigmoid HardSwish Tanh Resize Upsample',
);

/** Their time, or whether they run at all, depends on the values of float inputs. */
export const VALUE_DEPENDENT = named(
  'If Loop Scan NonMaxSuppression NonZero RoiAlign MaxRoiPool GridSample TopK Unique Range OneHot Resize Upsample',
);
