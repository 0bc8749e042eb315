"""The method in plain PyTorch: eager, fp32, with a loop over classes and groups. It imports nothing from cobra.

The tests compare the library with it, and the benchmark times the library against it.
A class's real batch is a list with one tensor of images for each group present.
"""

import math

import torch
import torch.nn.functional as F
from torch import nn


class ConvNet(nn.Module):
    def __init__(self, channels=3, classes=10, size=(32, 32), width=128):
        super().__init__()
        self.convs = nn.ModuleList([nn.Conv2d(n, width, 3, padding=1) for n in (channels, width, width)])
        self.norms = nn.ModuleList([nn.GroupNorm(width, width) for _ in range(3)])
        self.head = nn.Linear(width * (size[0] // 8) * (size[1] // 8), classes)

    def embed(self, x, hidden=None):
        for conv, norm in zip(self.convs, self.norms):
            x = F.relu(norm(conv(x)), inplace=True)
            if hidden is not None:
                hidden.append(x)
            x = F.avg_pool2d(x, 2)
        return x.flatten(1)

    def features(self, x):
        hidden = []
        embedding = self.embed(x, hidden)
        return [*hidden, embedding, embedding]

    def forward(self, x):
        return self.head(self.embed(x))


OPERATIONS = ["color", "crop", "cutout", "flip", "scale", "rotate"]


def augment(x, operation, draws):
    """`draws` holds three uniform numbers for the whole batch, or for each image."""
    n, _, height, width = x.shape
    u, v, w = draws.expand(n, 3).T[..., None, None, None]
    rows, columns = torch.arange(height, device=x.device)[:, None], torch.arange(width, device=x.device)
    if operation == "color":
        x = x + u - 0.5
        grey = x.mean(1, keepdim=True)
        x = (x - grey) * 2 * v + grey
        level = x.mean((1, 2, 3), keepdim=True)
        return (x - level) * (w + 0.5) + level
    if operation == "flip":
        return torch.where(u < 0.5, x.flip(3), x)
    if operation == "cutout":
        top, left = (u * (height + 1)).long() - height // 4, (v * (width + 1)).long() - width // 4
        return x * ~((rows >= top) & (rows < top + height // 2) & (columns >= left) & (columns < left + width // 2))
    if operation == "crop":
        j, k = round(height / 8), round(width / 8)
        padded = F.pad(x, (k, k, j, j))
        corners = zip((u * (2 * j + 1)).long().flatten().tolist(), (v * (2 * k + 1)).long().flatten().tolist())
        return torch.stack([image[:, y : y + height, z : z + width] for image, (y, z) in zip(padded, corners)])
    down, across = rows - (height - 1) / 2, columns - (width - 1) / 2  # in pixels from the centre
    if operation == "scale":
        low, high = 1 / 1.2, 1.2
        across, down = across * (low + u * (high - low)), down * (low + v * (high - low))
    else:
        angle = (u - 0.5) * math.pi / 6
        across, down = angle.cos() * across - angle.sin() * down, angle.sin() * across + angle.cos() * down
    points = torch.stack(torch.broadcast_tensors(2 * across / width, 2 * down / height), -1)[:, 0]
    return F.grid_sample(x, points, align_corners=False)


def random_look(images=1, device="cpu"):
    operation, draws = OPERATIONS[torch.randint(6, ())], torch.rand(images, 3, device=device)
    return lambda x: augment(x, operation, draws)


def tiles(stored, factor):
    height, width = stored.shape[2:]
    h, w = height // factor, width // factor
    cut = [x[:, i * h : (i + 1) * h, j * w : (j + 1) * w] for x in stored for i in range(factor) for j in range(factor)]
    return F.interpolate(torch.stack(cut), (height, width), mode="bilinear", align_corners=True)


def squared(a, b):
    return sum(((x - y) ** 2).sum() for x, y in zip(a, b))


def l1(a, b):
    return sum((x - y).abs().sum() for x, y in zip(a, b))


def row_cosine(a, b):
    total = 0
    for x, y in zip(a, b):
        x, y = x.flatten(1), y.flatten(1)
        total = total + (1 - (x * y).sum(1) / (x.norm(dim=1) * y.norm(dim=1) + 1e-6)).sum()
    return total


def class_loss(objective, statistic, distance, synthetic, real, sum_groups=False):
    """`statistic` maps images to a list of tensors, and `synthetic` is such a list."""
    if objective == "vanilla":
        return distance(synthetic, statistic(torch.cat(real)))
    per_group = [statistic(images) for images in real]
    if objective == "fairdd":
        return sum(distance(synthetic, target) for target in per_group) / (1 if sum_groups else len(real))
    return distance(synthetic, [torch.stack(parts).mean(0) for parts in zip(*per_group)])


def dm_loss(net, objective, synthetic, real, distance=squared, sum_groups=False):
    @torch.no_grad()
    def mean_embedding(images):
        return [net.embed(images).mean(0)]

    return sum(
        class_loss(objective, mean_embedding, distance, [net.embed(own).mean(0)], groups, sum_groups)
        for own, groups in zip(synthetic, real)
    )


def kernel_loss(net, objective, synthetic, real, discrimination):
    """Squared MMD from sums over all pairs, and the cross-entropy of a ridge regression, in fp64."""
    real = [[torch.cat(groups)] for groups in real] if objective == "vanilla" else real
    real = [[net.embed(images).detach().double() for images in groups] for groups in real]
    synthetic = [net.embed(own).double() for own in synthetic]

    def evenly(measure):
        return sum(measure(x, y).mean(0) / len(groups) for y, groups in enumerate(real) for x in groups) / len(real)

    centre = evenly(lambda x, _: x)
    variance = evenly(lambda x, _: ((x - centre) ** 2).sum(1))

    def kernel(a, b):
        return torch.exp(-((a[:, None] - b) ** 2).sum(2) / variance).mean()

    def mmd(own, mixed):
        between = sum(kernel(a, b) for a in mixed for b in mixed) / len(mixed) ** 2
        return kernel(own, own) - 2 * sum(kernel(own, a) for a in mixed) / len(mixed) + between

    total = 0
    for own, groups in zip(synthetic, real):
        total += sum(mmd(own, [a]) for a in groups) / len(groups) if objective == "fairdd" else mmd(own, groups)
    learned_from = torch.cat(synthetic)
    origin, targets = learned_from.mean(0), torch.eye(len(real)).double().repeat_interleave(len(synthetic[0]), 0)
    penalised = (learned_from - origin).T @ (learned_from - origin) + variance * torch.eye(len(origin))
    weights = penalised.inverse() @ (learned_from - origin).T @ targets

    def error(scale):
        return len(real) * evenly(lambda x, y: -(scale * (x - origin) @ weights).log_softmax(1)[:, y])

    return total + discrimination * min(map(error, torch.arange(0.3, 57, 0.02).tolist()))


def dc_loss(net, objective, synthetic, real):
    weights, total = [weight for weight in net.parameters() if weight.ndim > 1], 0
    for label, (own, groups) in enumerate(zip(synthetic, real)):

        def gradient(images, label=label, graph=False):
            loss = F.cross_entropy(net(images), torch.full((len(images),), label, device=images.device))
            return torch.autograd.grad(loss, weights, create_graph=graph)

        total = total + class_loss(objective, gradient, row_cosine, gradient(own, graph=True), groups)
    return total


def cafe_loss(net, objective, synthetic, real, layer_weights, mean_classes, discrimination):
    def means(images):
        return [feature.mean(0) for feature in net.features(images)]

    def distance(a, b):
        return sum(weight * ((x - y) ** 2).sum() for weight, x, y in zip(layer_weights, a, b))

    centres = [means(own) for own in synthetic]
    total = sum(class_loss(objective, means, distance, own, groups) for own, groups in zip(centres, real))
    total = total / (len(real) if mean_classes else 1)
    classifier = torch.stack([own[-1] for own in centres])
    for label, groups in enumerate(real):
        groups = [torch.cat(groups)] if objective == "vanilla" else groups
        errors = [F.cross_entropy(net.embed(x) @ classifier.T, torch.full((len(x),), label)) for x in groups]
        total = total + discrimination * sum(map(len, groups)) * sum(errors) / len(groups)
    return total


def mtt_loss(net, objective, images, labels, starts, ends, step_size, batches):
    """`starts` and `ends` hold a dict of weights for each group, and `batches` (rows, transform) per student step."""

    def miss(start, end):
        weights = {name: value.clone().requires_grad_() for name, value in start.items()}
        for rows, transform in batches:
            loss = F.cross_entropy(torch.func.functional_call(net, weights, transform(images[rows])), labels[rows])
            gradients = torch.autograd.grad(loss, list(weights.values()), create_graph=True)
            weights = {name: value - step_size * g for (name, value), g in zip(weights.items(), gradients)}
        return squared(weights.values(), end.values()) / squared(start.values(), end.values())

    def mean(group_weights):
        return {name: torch.stack([own[name] for own in group_weights]).mean(0) for name in group_weights[0]}

    if objective == "fairdd":
        return sum(miss(start, end) for start, end in zip(starts, ends)) / len(starts)
    return miss(mean(starts), mean(ends))


def train_step(net, optimizer, images, labels):
    optimizer.zero_grad()
    F.cross_entropy(net(images), labels).backward()
    optimizer.step()
