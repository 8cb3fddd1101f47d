"""Small tables, and the paper's kernel as an explicit sum over subsets."""

from itertools import combinations

import torch


def table(n, p=3, levels=(2, 3), dtype=torch.float64, device="cpu"):
    """Normal covariates, then one column of codes for each level."""
    codes = [torch.randint(size, (n, 1)) for size in levels]
    return torch.cat([torch.randn(n, p, dtype=dtype), *codes], dim=1).to(device)


def mixed_table(n, levels=(2, 3), device="cpu"):
    """Columns: normal, skewed with missing values, binary, a category with missing values, normal; codes."""
    x = table(n, 5, levels)
    x[:, 1], x[:, 2], x[:, 3] = x[:, 1].exp(), x[:, 2] > 0.3, torch.randint(4, (n,))
    x[::7, 1] = x[3::9, 3] = torch.nan
    return x.to(device)


@torch.no_grad()
def scramble(module, spread=0.7):
    """Move every parameter off its starting value, where many are equal."""
    for parameter in module.parameters():
        parameter += spread * torch.randn(parameter.shape, dtype=parameter.dtype).to(parameter)
    return module


def column_kernels(anova, x1, x2, order=1):
    """Each column's k_j, `p x n1 x n2`, as it enters the terms of this order."""
    bases = anova.bases
    every = torch.arange(len(bases.column), device=x1.device)
    kept = bases.interacting(anova.interaction_functions if order > 1 else None)
    variance = bases.variances(anova.decay[..., -1 if order > 1 else 0], kept)
    left, right = bases(x1, every) * variance, bases(x2, every)
    return torch.stack(
        [left[:, bases.column == j] @ right[:, bases.column == j].T for j in range(x1.shape[1])]
    )


def subset_sum(kernel, parts_at):
    """`sum_V eta_|V|^2 prod_{j in V} (kappa_j tau_j|V|)^2 k_j`, one subset V at a time."""
    total = kernel.eta[0] ** 2
    for q in range(1, kernel.order + 1):
        parts = ((kernel.kappa * kernel.tau[:, q - 1]) ** 2)[:, None, None] * parts_at(q)
        for subset in combinations(range(len(parts)), q):
            total = total + kernel.eta[q] ** 2 * parts[list(subset)].prod(0)
    return total


def brute_anova(anova, x1, x2):
    return subset_sum(anova, lambda q: column_kernels(anova, x1, x2, q))


def indicators(paths, codes):
    """The paper's Z, `n x groups`."""
    rows = [[tuple(row[: len(path)]) == path for path in paths] for row in codes.tolist()]
    return torch.tensor(rows, dtype=torch.float64, device=codes.device)


def brute_groups(groups, codes1, codes2):
    z1, z2 = indicators(groups.paths, codes1), indicators(groups.paths, codes2)
    return subset_sum(groups, lambda q: z1.T[:, :, None] * z2.T[:, None, :])


def brute_harness(kernel, x1, x2):
    covariates, codes = kernel.covariate_dims, kernel.group_dims
    anova = brute_anova(kernel.anova_kernel, x1[:, covariates], x2[:, covariates])
    return anova * brute_groups(kernel.group_kernel, x1[:, codes], x2[:, codes])


def ancestry(tree):
    """`N x N`: whether the column's node is the row's, or above it."""
    matrix = torch.eye(len(tree), dtype=torch.float64, device=tree.parent.device)
    for node in range(1, len(tree)):
        matrix[node] += matrix[tree.parent[node]]
    return matrix


def assert_close(actual, expected, tolerance=1e-10):
    torch.testing.assert_close(actual, expected, rtol=tolerance, atol=tolerance)


class LargestTensor(torch.utils._python_dispatch.TorchDispatchMode):
    """Records the most values that any one operation's result occupies, backward passes included."""

    values = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        for tensor in result if isinstance(result, tuple | list) else [result]:
            if isinstance(tensor, torch.Tensor):
                self.values = max(self.values, tensor.untyped_storage().nbytes() // tensor.element_size())
        return result
