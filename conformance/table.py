"""Stan's functions, each with the domains of its arguments. The signatures come from `stanc`.

A domain is a name in `values.DOMAINS`, or a Python literal. After a colon come its sizes: `x:4,2`
is a 4 × 2 matrix, a vector of 4, a row vector of 2, an array of 4, or an array of 4 vectors of 2.
A leading `!` marks an argument that is always data. Alternatives, parted by `|`, go by the number
of arguments, and the name of a type before `=` picks among them by the first argument's type.
"""

_CONTINUOUS = {
    "beta": "unit pos pos",
    "beta_proportion": "unit unit pos",
    "cauchy double_exponential gumbel logistic normal": "x x pos",
    "chi_square exponential inv_chi_square rayleigh": "pos pos",
    "exp_mod_normal": "x x pos pos",
    "frechet gamma inv_gamma loglogistic scaled_inv_chi_square weibull": "pos pos pos",
    "lognormal": "pos x pos",
    "pareto": "large unit pos",
    "pareto_type_2": "large x pos pos",
    "skew_double_exponential": "x x pos unit",
    "skew_normal": "x x pos x",
    "std_normal": "x",
    "student_t": "x pos x pos",
    "uniform": "unit negative large",
    "von_mises": "x x pos",
}
_DISCRETE = {
    "bernoulli": "bit unit",
    "bernoulli_logit": "bit x",
    "beta_binomial": "count large pos pos",
    "beta_neg_binomial": "count pos large pos",
    "binomial": "count large unit",
    "binomial_logit": "count large x",
    "discrete_range": "count negative large",
    "hypergeometric": "2 5 7 4",
    "neg_binomial neg_binomial_2": "count pos pos",
    "neg_binomial_2_log": "count x pos",
    "poisson": "count pos",
    "poisson_log": "count x",
    "yule_simon": "pos pos",
}
_MULTIVARIATE = {
    "bernoulli_logit_glm": "bit:4 x:4,2 x:4 x:2",
    "binomial_logit_glm": "count:4 large:4 x:4,2 x:4 x:2",
    "categorical": "index simplex",
    "categorical_logit": "index x",
    "categorical_logit_glm": "index:4 x:4,2 x:3 x:2,3",
    "dirichlet": "simplex pos",
    "gaussian_dlm_obs": "x:2,4 x:3,2 x:3 spd:2 spd:3 x:3 spd:3",
    "inv_wishart wishart": "spd large spd",
    "inv_wishart_cholesky wishart_cholesky": "cholesky large cholesky",
    "lkj_cov": "spd x pos pos",
    "multi_gp": "x:2,3 spd pos:2",
    "multi_gp_cholesky": "x:2,3 cholesky pos:2",
    "multi_normal multi_normal_prec": "x x spd",
    "multi_normal_cholesky": "x x cholesky",
    "multi_student_t": "x large x spd",
    "multi_student_t_cholesky": "x large x cholesky",
    "neg_binomial_2_log_glm": "count:4 x:4,2 x:4 x:2 pos",
    "normal_id_glm": "x:4 x:4,2 x:4 x:2 pos:4",
    "ordered_logistic ordered_probit": "index:4 x:4 ordered:2",
    "ordered_logistic_glm": "index:4 x:4,2 x:2 ordered:2",
    "poisson_log_glm": "count:4 x:4,2 x:4 x:2",
}
# A distribution's generator takes the same arguments, less the first.
DISTRIBUTIONS = _CONTINUOUS | _DISCRETE | _MULTIVARIATE

_WIENER = "large pos small middle x"
FUNCTIONS = {
    # Distributions whose generators take other arguments.
    "dirichlet_multinomial_lpmf": "count pos",
    "dirichlet_multinomial_rng": "pos large",
    "lkj_corr_lpdf": "correlation pos",
    "lkj_corr_cholesky_lpdf": "correlation_factor pos",
    "lkj_corr_rng lkj_corr_cholesky_rng": "3 pos",
    "multinomial_lpmf": "count simplex",
    "multinomial_rng": "simplex large",
    "multinomial_logit_lpmf": "count x",
    "multinomial_logit_rng": "x large",
    "wiener_lcdf_unnorm wiener_lccdf_unnorm": _WIENER,
    "wiener_lpdf": (f"{_WIENER} | {_WIENER} unit | {_WIENER} unit small small"),
    "hmm_marginal hmm_latent_rng": "x:3,5 stochastic simplex",
    "hmm_hidden_state_prob": "!x:3,5 !stochastic !simplex",
    # Scalar functions, most of them vectorised.
    "e pi sqrt2 machine_precision": "",
    "Phi Phi_approx abs asinh atan cbrt ceil cos cosh erf erfc exp exp2 expm1 floor int_step": "x",
    "inv_cloglog inv_logit is_inf is_nan log1m_inv_logit log1p_exp log_inv_logit minus plus": "x",
    "round sin sinh square step tan tanh trunc logical_negation": "x",
    "digamma inv inv_sqrt inv_square lambert_w0 lgamma log log1p sqrt tgamma trigamma": "pos",
    "log10 log2": "pos | ",
    "acos asin atanh inv_Phi inv_erfc log1m logit std_normal_qf": "unit",
    "acosh": "large",
    "log1m_exp std_normal_log_qf": "negative",
    "lambert_wm1": "slightly_negative",
    "to_int": "!large",
    "add subtract elt_multiply fdim fmax fmin hypot owens_t": "x x",
    "logical_and logical_or logical_eq logical_neq": "x x",
    "logical_gt logical_gte logical_lt logical_lte": "x x",
    "atan2 divide elt_divide fmod lmultiply modulus": "x pos",
    "beta gamma_p gamma_q lbeta log_modified_bessel_first_kind log_rising_factorial": "pos pos",
    "pow": "pos count",
    "bessel_first_kind bessel_second_kind": "count pos",
    "modified_bessel_first_kind modified_bessel_second_kind": "count pos",
    "binary_log_loss": "bit unit",
    "choose falling_factorial lchoose log_falling_factorial rising_factorial": "large count",
    "ldexp": "x count",
    "lmgamma": "pos large",
    "log_diff_exp log_inv_logit_diff": "large x",
    "fma": "x x x",
    "inc_beta inv_inc_beta": "pos pos unit",
    "hypergeometric_1F0": "pos unit",
    "hypergeometric_2F1": "pos pos large unit",
    "hypergeometric_3F2 hypergeometric_pFq": "pos:3 large:2 unit",
    "log_mix": "unit x x | simplex x",
    # Reductions, and the shapes of containers.
    "log_sum_exp max min": "x | x x",
    "mean prod sd sum variance norm1 norm2 dot_self cumulative_sum softmax log_softmax": "x",
    "cols rows dims num_elements size reverse transpose": "x",
    "sort_asc sort_desc sort_indices_asc sort_indices_desc": "x:4",
    "to_array_1d to_array_2d to_row_vector to_vector": "x",
    "to_matrix": "x | matrix=x:3,2 2 3 | x:6 2 3 | matrix=x:3,2 2 3 0 | x:6 2 3 0",
    "dot_product distance squared_distance append_array": "x x",
    "columns_dot_product rows_dot_product": "x x",
    "columns_dot_self rows_dot_self crossprod tcrossprod diagonal diag_matrix": "x",
    "append_col append_row": "x:3,2 x:3,2",
    "quantile": "!x:6 !unit",
    "rank head tail col row": "x 2",
    "segment": "x:4 2 2",
    "block": "x:4,3 2 1 3 2",
    "sub_col sub_row": "x:4,3 2 1 2",
    "rep_array": "x 2 | x 2 3 | x 2 1 3",
    "rep_matrix": "x 2 | x 2 3",
    "rep_vector rep_row_vector": "x 3",
    "identity_matrix uniform_simplex": "3",
    "ones_array ones_int_array ones_row_vector ones_vector": "3",
    "zeros_array zeros_int_array zeros_row_vector zeros_vector": "3",
    "one_hot_array one_hot_int_array one_hot_row_vector one_hot_vector": "3 2",
    "linspaced_array linspaced_row_vector linspaced_vector": "4 !negative !large",
    "linspaced_int_array": "4 2 9",
    # Linear algebra.
    "multiply": "x:3 x:3",
    "add_diag": "x:3 x",
    "diag_pre_multiply": "x x:3,2",
    "diag_post_multiply": "x:2,3 x",
    "determinant log_determinant inverse matrix_exp trace symmetrize_from_lower_tri": "x:3",
    "multiply_lower_tri_self_transpose": "x:3",
    "cholesky_decompose inverse_spd log_determinant_spd": "spd",
    "eigenvalues_sym eigenvectors_sym eigendecompose_sym": "spd",
    "chol2inv": "cholesky",
    "matrix_power": "x:3 3",
    "matrix_exp_multiply mdivide_left": "x:3 x:3,2",
    "scale_matrix_exp_multiply": "x x:3 x:3,2",
    "mdivide_left_spd": "spd x:3,2",
    "mdivide_left_tri_low": "spd x:3,2",
    "mdivide_right": "x:2,3 x:3",
    "mdivide_right_spd mdivide_right_tri_low": "x:2,3 spd",
    "quad_form trace_quad_form": "x:3 x:3,2",
    "quad_form_sym": "spd x:3,2",
    "quad_form_diag": "x:3 x",
    "trace_dot": "x:2,3 x:3,2",
    "trace_gen_quad_form": "x:2 x:3 x:3,2",
    "qr qr_Q qr_R qr_thin qr_thin_Q qr_thin_R": "x:4,3",
    "generalized_inverse singular_values svd svd_U svd_V": "x:4,3",
    "csr_extract csr_extract_u csr_extract_v csr_extract_w": "!sparse:4,3",
    "csr_matrix_times_vector": "4 3 x:4 [1,3,2,3] [1,3,3,5,5] x:3",
    "csr_to_dense_matrix": "4 3 x:4 [1,3,2,3] [1,3,3,5,5]",
    "gp_dot_prod_cov": "x:4,2 pos | x:4,2 x:3,2 pos",
    "gp_exp_quad_cov gp_exponential_cov gp_matern32_cov gp_matern52_cov": (
        "x:4,2 pos pos:2 | x:4,2 x:3,2 pos pos:2"
    ),
    "gp_periodic_cov": "x:4,2 pos pos pos | x:4,2 x:3,2 pos pos pos",
}

# Each has `_constrain` and `_jacobian`, with the first arguments, and `_unconstrain`.
TRANSFORMS = {
    "lower_bound": ("x x", "large x"),
    "upper_bound": ("x x", "x large"),
    "lower_upper_bound": ("x negative large", "unit negative large"),
    "offset_multiplier": ("x x pos", "x x pos"),
    "ordered": ("x", "ordered"),
    "positive_ordered": ("x", "ordered"),
    "simplex": ("x", "simplex"),
    "sum_to_zero": ("x", "centred"),
    "unit_vector": ("x", "direction"),
    "cholesky_factor_corr": ("x 3", "correlation_factor"),
    "cholesky_factor_cov": ("x:5 3 2", "cholesky"),
    "corr_matrix": ("x 3", "correlation"),
    "cov_matrix": ("x:6 3", "spd"),
    "stochastic_row": ("x", "stochastic"),
    "stochastic_column": ("x", "stochastic_columns"),
}

# These functions are called as operators too.
OPERATORS = {
    "add": "{} + {}",
    "subtract": "{} - {}",
    "multiply": "{} * {}",
    "divide": "{} / {}",
    "modulus": "{} % {}",
    "elt_multiply": "{} .* {}",
    "elt_divide": "{} ./ {}",
    "mdivide_left": "{} \\ {}",
    "mdivide_right": "{} / {}",
    "pow": "{} .^ {}",
    "minus": "-{}",
    "transpose": "{}'",
    "logical_negation": "!{}",
    "logical_and": "{} && {}",
    "logical_or": "{} || {}",
    "logical_eq": "{} == {}",
    "logical_neq": "{} != {}",
    "logical_gt": "{} > {}",
    "logical_gte": "{} >= {}",
    "logical_lt": "{} < {}",
    "logical_lte": "{} <= {}",
}

# The variables that a snippet may use, as `$a`.
VARIABLES = {
    "a": ("real", "x"),
    "b": ("real", "x"),
    "s": ("real", "pos"),
    "p": ("real", "unit"),
    "v": ("vector", "x:4"),
    "w": ("vector", "pos:4"),
    "t": ("row_vector", "x:4"),
    "m": ("matrix", "x:4,3"),
    "wide": ("matrix", "x:2,4"),
    "q": ("matrix", "spd"),
    "z": ("array[] real", "x:4"),
    "g": ("array[,] real", "x:4,3"),
    "u": ("array[] vector", "x:4,3"),
    "h": ("array[] matrix", "x:3,2"),
    "c": ("vector", "simplex:4"),
    "fixed": ("array[] real", "!pos:2"),
    "n": ("int", "3"),
    "k": ("array[] int", "[3,1,3,2]"),
    "none": ("array[] int", "[]"),
}

# Statements that add to the real `$r`. `fold` weighs each element of a container by its place.
# snippets.stanfunctions has the other functions.
SNIPPETS = {
    "precedence": "$r = -$s ^ 2 + 2 ^ -$a * $b / $s - $s ^ $p ^ 2 + (!0 + 1 < 3 == 1);",
    "integer division": "$r = $a * (-7 %/% $n) + $b * (-7 % $n) + $s * ($n %/% 2) + $n / 2.0;",
    "promotion": "array[4] real y = $k; vector[2] x = [1, $n]'; $r = $a * fold(y) + fold(x / 2);",
    "special values": (
        "$r = $a * is_nan(not_a_number()) + fmin($b, positive_infinity())"
        " + log_sum_exp($s, negative_infinity()) + fmax($p, not_a_number());"
    ),
    "a zero factor": "$r = lmultiply(0, $s - $s) + $a * pow($b, 2) + pow($b, $n) + pow($a, 0);",
    "compound assignment": (
        "vector[4] x = $v; x += $w; x .*= $v; x ./= $w; x *= $a; x /= $s; x -= 1; x[2] *= $b;"
        " $r = fold(x);"
    ),
    "matrix assignment": "matrix[4, 3] x = $m; x *= $q; x[2] = x[1]; x[:, 3] = $v; $r = fold(x);",
    "aliasing": (
        "vector[4] x = $v; x[2:4] = x[1:3]; x[{4, 1, 2, 3}] = x; x = reverse(x) .* x; $r = fold(x);"
    ),
    "a copy stays": "vector[4] x = $v; vector[4] y = x; x[2] = $a; $r = fold(x) * fold(y);",
    "repeated targets": "vector[4] x = $v; x[$k] = $w; x[$k] += $v; $r = fold(x);",
    "vector indices": "$r = fold($v[$k]) + fold($v[2:]) * fold($t[:$n]) + fold($z[$k[2:3]]);",
    "matrix indices": (
        "$r = fold($m[$k]) + fold($m[2:3, {3, 1}]) * fold($m[:, 2]) + fold($m[$n, 2:])"
        " + fold($m[$k, 1]) * $m[2][3] + fold($m[$k, $k]);"
    ),
    "array indices": (
        "$r = fold($g[$k]) + fold($g[:, 2]) * fold($g[2:3, 2:]) + fold($g[3]) + $g[4, 1];"
    ),
    "indices of arrays of vectors": (
        "$r = fold($u[$k]) + fold($u[:, 2]) * fold($u[2:3, 2:]) + fold($u[3, $k]) + $u[4][1];"
    ),
    "indices of arrays of matrices": (
        "$r = fold($h[2]) + fold($h[2, 3]) * fold($h[:, 1, 2]) + fold($h[3, :, 1]) + $h[1, 3, 2];"
    ),
    "assigned blocks": (
        "matrix[4, 3] x = $m; x[2:3, 1:2] = $q[1:2, 2:3]; x[{4, 1}, 3] = $v[1:2];"
        " x[1, 2:] = $t[3:]; $r = fold(x);"
    ),
    "assigned arrays": (
        "array[4] vector[3] x = $u; x[2] = $v[2:]; x[3, 1] = $a; x[:, 2] = $z; $r = fold(x);"
    ),
    "empty ranges": "$r = $a + sum($v[3:2]) + size($z[$none]) + sum($v[$none]) + prod($z[2:1]);",
    "empty densities": "$r = $a + normal_lpdf($v[$none] | $a, $s) + poisson_lpmf($none | $s);",
    "an empty mass function keeps its checks": "$r = $a + poisson_lpmf($none | checked($s));",
    "literals": "$r = fold([[$a, 1], [$b, $s], [2, $p]]) + fold({$v, $w}) + fold([$t, $v']);",
    "for": "for (i in 1:$n) for (j in i:2) $r += $m[i, j] * $r + $a; for (i in 3:1) $r += 9;",
    "for each": (
        "for (x in $m) $r = 0.5 * $r + x; for (x in $u) $r = 0.5 * $r + fold(x);"
        " for (i in $k) $r += $v[i];"
    ),
    "break and continue": (
        "for (i in 1:4) { if (i == 2) continue; $r += $v[i]; if (i == $n) break; }"
    ),
    "break on a parameter": (
        "for (i in 1:4) { if ($v[i] > 0) continue; $r += $w[i]; if ($r > $s) break; }"
    ),
    "while": "int i = 1; while (i < $n) { $r += $v[i]; i += 1; }",
    "while on a parameter": "real x = $p; while (abs(x) < 20) { x *= 1.5; $r += x * $a; }",
    "if": "if ($a > 0) $r = $b; else if ($b > 0) $r = $a * $s; else $r = exp($a);",
    "if in a loop": "for (i in 1:4) { if ($v[i] < $a) $r += $v[i] * $w[i]; else $r *= $w[i]; }",
    "conditional": "$r = ($a > 0 ? sqrt($a) : $b) + fold($b > 0 ? $v : $w) + ($n > 2 ? 1 : $s);",
    "short circuit": "$r = $b * ($s < 0 || checked($s) > 1) + $a * ($p > 0 && checked($p) < 2);",
    "an index from a parameter": "int i = 1 + ($a > 0) + ($b > 0); $r = $v[i] + fold($m[i]);",
    "a sorted index": "$r = fold($w[sort_indices_desc($v)]);",
    "a recurrence": (
        "vector[4] x; x[1] = $a; for (i in 2:4) x[i] = tanh($b * x[i - 1]) + $v[i]; $r = fold(x);"
    ),
    "a loop of densities": (
        "for (i in 1:4) $r += normal_lpdf($z[i] | $v[$k[i]], $s) + poisson_log_lpmf($k[i] | $a);"
    ),
    "sizes that vary": "for (i in 1:$n) { vector[i] x = head($v, i); $r += fold(x) * $r + $a; }",
    "scopes": "{ real x = $a; $r += x; } { real x = $b; $r *= x; } for (i in 1:2) { real x; }",
    "undefined is NaN": "vector[2] x; x[1] = $a; $r = x[1] + is_nan(x[2]);",
    "profile": 'profile("part") { $r = $a * $b; }',
    "reject": 'if ($s < 0) reject("s is ", $s); $r = $s * $a;',
    "an unused local": "real x = normal_lpdf(1 | 0, $s); $r = $a + $s;",
    "a chain of unused locals": (
        "matrix[3, 3] x = cholesky_decompose($q); real y = x[1, 1]; $r = $a;"
    ),
    "an overwritten local": "real x = gamma_lpdf(1 | $s, 1); x = $a; $r = x;",
    "unused elements": "vector[4] x; for (i in 1:4) x[i] = exponential_lpdf(1 | $w[i]); $r = $a;",
    "an unused argument": "$r = first($a, normal_lpdf(1 | 0, $s));",
    "an unused local of a function": "$r = wasteful($s);",
    "functions": "$r = fold(scaled($v, $a)) + scaled($b, $s);",
    "leaving a void function": "if ($a < 9) require($p); require($s); $r = $a + $p;",
    "an early return": "$r = early($v, $a);",
    "recursion": "$r = power($a, $n) + halved(4 * $s);",
    "a distribution of one's own": "$r = own_lpdf($a | $s) + own_lccdf($b | $s);",
    "a tuple": "tuple(real, vector[4]) x = ($a, $v); x.1 *= $b; x.2[2] = $s; $r = x.1 * fold(x.2);",
    "a tuple from a function": (
        "tuple(real, vector[4]) x = centred($v); $r = x.1 * fold(x.2) + centred($w).2[$n];"
    ),
    "unpacking": "real x; vector[4] y; (x, y) = centred($v); $r = x * fold(y);",
    "a swap": "real x = $a; real y = $b; (x, y) = (y, x * y); $r = x + 2 * y;",
    "a tuple that reads itself": (
        "tuple(real, real) x = ($a, $b); x = turned(x); $r = x.1 + 2 * x.2;"
    ),
    "nested tuples": (
        "tuple(int, tuple(real, array[4] real)) x = ($n, ($a, $z));"
        " tuple(real, array[4] real) y = x.2; $r = x.2.2[x.1] * y.1;"
    ),
    "an array of tuples": (
        "array[2] tuple(real, vector[4]) x = {($a, $v), centred($w)}; x[1].2[3] = $b;"
        " for (y in x) $r += y.1 * fold(y.2); x[2] = x[1]; $r *= x[2].1;"
    ),
    "a choice of tuples": (
        "tuple(real, real) x = $a > 0 ? ($a, 1) : turned(($b, $s)); $r = x.1 - x.2;"
    ),
    "a return from nested loops": "$r = found($m, $a) * $b + position($v, $b) * $a;",
    "a vector returned early": "$r = fold(clipped($v, $a));",
    "a function called twice": (
        "$r = first(power($a, 2), 1) * early($w, $s) - early($v, early($w, $p));"
    ),
    "a function in a condition": (
        "if ($a < 0 || checked($a) > 1) $r = $b; while (halved($r) < 1) $r += abs($s) + 1;"
    ),
    "a function in a bound": (
        "for (i in 1:position($w, 0)) $r += $v[i]; $r += $w[position($v, $a)];"
    ),
    "a call that is not reached": "$r = $s > 9 ? checked(-$s) : $a; if ($n < 0) $r += $v[9];",
    "an integer from a branch": (
        "int i = 0; if ($a > 0) i = 3; else i = 5; $r = $b * (i %/% 2) + i % 2;"
    ),
    "writes in a branch": (
        "vector[4] x = $v; matrix[4, 3] y = $m; if ($a > 0) { x[2:3] = $w[1:2]; y[1, 2] = $b; }"
        " else { x[$n] *= $b; y[2] = $t[1:3]; } $r = fold(x) + fold(y);"
    ),
    "a variable carried through loops": (
        "vector[3] x = $v[1:3]; for (i in 1:4) { vector[3] y; for (j in 1:3)"
        " y[j] = log_sum_exp(x + $q[j]') + $m[i, j]; x = y; } $r = log_sum_exp(x);"
    ),
    "a long loop": (
        "real x = $a; for (i in 1:300) { x = 0.9 * x + $v[1 + i % 4] * $p;"
        " $r += normal_lpdf(x | $b, 5 + $s) / 300; }"
    ),
    "a long loop with branches": (
        "for (i in 1:300) { if ($v[1 + i % 4] > sin(i)) $r += $a / i;"
        " else if (i % 3) $r -= log_mix($p, $b, $a) / 300; }"
    ),
    "a loop that reads its last step": (
        "vector[40] x = rep_vector($a, 40); for (i in 2:40) x[i] = $p * x[i - 1] + $b;"
        " for (i in 1:39) x[i] = x[i + 1] * x[i] / 9; $r = fold(x);"
    ),
    "a loop with repeated targets": (
        "vector[3] x = rep_vector(0, 3); for (i in 1:40) x[$k[1 + i % 4]] += $v[1 + i % 3] * $a;"
        " for (i in 1:4) x[$k[i]] = x[$k[i]] * $w[i]; $r = fold(x);"
    ),
    "fused forms": (
        "$r = log(1 - $p) + log(1 + exp($a)) + log(inv_logit($b)) + $s * log($p) + sum(square($v))"
        " + log(exp($a) + exp($b)) + fold(inverse($q) * $v[1:3]) + trace(quad_form($q, $m'));"
    ),
    "fused densities": (
        "$r = normal_lpdf($z | $a + $m * $v[1:3], $s) + poisson_lpmf($k | exp($a + $m * $w[1:3]"
        " / 9))"
        " + bernoulli_lpmf({1, 0, 0, 1} | inv_logit($v)) + neg_binomial_2_lpmf($k | exp($v), $s);"
    ),
    "fused matrices": (
        "$r = fold(diag_matrix($v) * $m) + fold(matrix_exp($p * $q) * $m') / 99 +"
        " log(determinant($q))"
        " + fold(diag_matrix($v[1:3])' * $q * diag_matrix($v[1:3])) + fold(-(-$t));"
    ),
    "one input to a covariance": "$r = fold(gp_matern32_cov($u[{1, 1, 2}], $s, $u[1, 1] ^ 2 + 1));",
    "covariances of one dimension": "$r = fold(gp_exp_quad_cov($u[:, 1:1], $s, {$p}));",
    "a function defined later": "$r = fold(outer($v, $a)) + sum(outer(scaled($w, $b), $a));",
    "a name used again": "{ real x = $a * 2; $r += x; } for (x in 1:3) $r += x * $v[x];",
    "a check in a function": "require($s); $r = $s;",
    "wide QR": "$r = fold(qr_thin_Q($wide)) + fold(qr_thin_R($wide)) * fold(qr_R($wide));",
    "wide singular values": "$r = fold(singular_values($wide));",
    "powers of a matrix": "$r = fold(matrix_power($q, 0)) + fold(matrix_power($q, $n + 3)) / 1e3;",
    "a negative determinant": "$r = determinant($q[{2, 1, 3}]) + determinant($m[1:2, 1:2]);",
    "far states": ("$r = hmm_marginal(50 * $wide - 300, [[$p, 1 - $p], [0, 1]], [1, 0]') / 1e3;"),
    "a far mixture": "$r = log_mix($c, 300 * $v - 900) / 1e3;",
    "the ends of a quantile": "$r = $a * fold(quantile($fixed, {0, 1, 0.5}));",
    "tails of the beta function": "$r = log(inc_beta(45, 2, $p)) + inc_beta(2, 3, 1);",
    "reduce_sum": (
        "$r = reduce_sum(partial, $z, 1, $v, $s) + reduce_sum_static(partial, $z, 2, $w, $s);"
    ),
    "map_rect": "$r = fold(map_rect(shard, $v, $u[1:2], {$fixed, $fixed}, {$k, $k}));",
    **{
        name: f"$r = fold({name}(drift, $w[1:2], 0, {{0.5, 1.0}}, {limits}$a, $s));"
        for method in ("rk45", "ckrk", "bdf", "adams")
        for name, limits in ((f"ode_{method}", ""), (f"ode_{method}_tol", "1e-9, 1e-9, 100000, "))
    },
    **{
        name: f"$r = fold({name}(older_drift, $z[1:2], 0, {{0.5, 1.0}}, {{$a, $s}}, $fixed, $k));"
        for name in ("integrate_ode_rk45", "integrate_ode_bdf", "integrate_ode_adams")
    },
    "ode_adjoint_tol_ctl": (
        "$r = fold(ode_adjoint_tol_ctl(drift, $w[1:2], 0, {0.5, 1.0}, 1e-9, [1e-9, 1e-9]', 1e-9,"
        " [1e-9, 1e-9]', 1e-9, 1e-9, 100000, 150, 1, 2, 2, $a, $s));"
    ),
    "dae": "$r = fold(dae(balance, [1, 0]', [-1, 1]', 0, {0.5, 1.0}, $p));",
    "dae_tol": "$r = fold(dae_tol(balance, [1, 0]', [-1, 1]', 0, {1.0}, 1e-9, 1e-9, 100000, $p));",
    **{
        name: f"$r = fold({name}(cubic, [1, 1]', {limits}$a, $b));"
        for method in ("newton", "powell")
        for name, limits in ((f"solve_{method}", ""), (f"solve_{method}_tol", "1e-9, 1e-8, 500, "))
    },
    **{
        name: f"$r = fold({name}(older_cubic, [1, 1]', $v, $fixed, $k));"
        for name in ("algebra_solver", "algebra_solver_newton")
    },
    "integrate_1d": "$r = integrate_1d(bump, $a, 2 + abs($a), {$b}, $fixed, $k, 1e-9);",
    "an infinite integral": "$r = integrate_1d(bump, 0, positive_infinity(), {$b}, $fixed, $k);",
}
