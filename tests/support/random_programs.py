"""Seeded random programs on whole numbers, whose results do not depend on the order of sums."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

_LENGTHS = [1, 1, 2, 2, 3, 3, 4, 5, 6, 7, 8, 9, 11, 12, 13, 15, 16, 17, 20, 31, 33, 47, 64, 65]
_LARGEST = 6000  # Entries: well above the size from which arrays are neither padded nor copied.
_DEEPEST = 3  # Loops and branches within each other.
_MODULUS = 13  # Floats are reduced by it, so that they stay exact.


def random_program(seed, steps=14):
    """A function and its arguments."""
    rng = np.random.default_rng(seed)
    dtype = rng.choice(["f8", "f8", "f4", "i4", "i4", "i8", "i1"])
    arguments = [rng.integers(-6, 7, _shape(rng)).astype(dtype) for _ in range(3)]

    def function(*arrays):
        program = _Program(seed + 1, arrays, depth=0)
        program.grow(steps)
        return program.unread + [program.pick() for _ in range(2)]

    return function, arguments


def random_vector_program(seed, steps=30):
    """The same on long vectors of one length, whose loops can be fused."""
    rng = np.random.default_rng(seed)
    dtype, length = rng.choice(["f8", "f4", "i4"]), rng.choice([64, 67, 100, 2051, 4101])
    arguments = [rng.integers(-6, 7, length).astype(dtype) for _ in range(3)]

    def function(*arrays):
        program = _VectorProgram(seed + 1, arrays, depth=0)
        program.grow(steps)
        return program.unread + [program.pick() for _ in range(2)]

    return function, arguments


def _shape(rng):
    while True:
        shape = tuple(map(int, rng.choice(_LENGTHS, rng.choice([0, 1, 1, 2, 2, 2, 2, 3, 3, 4]))))
        if math.prod(shape) <= _LARGEST:
            return shape


def _small(x):
    return lax.rem(x, x.dtype.type(_MODULUS)) if x.dtype.kind == "f" else x


class _Program:
    """Each step makes new arrays from earlier ones, all of one dtype."""

    def __init__(self, seed, arrays, depth):
        self.rng, self.arrays, self.depth = np.random.default_rng(seed), list(arrays), depth
        self.unread = []

    def kinds(self):
        kinds = [self.view, self.view, self.map, self.map, self.join, self.pad, self.reduce]
        kinds += [self.dot, self.window, self.update, self.update, self.gather, self.scatter]
        return [*kinds, self.along_axis, self.flags]

    def grow(self, steps):
        kinds = self.kinds()
        if self.depth < _DEEPEST:
            kinds += [self.loop, self.scan, self.branch]
        for _ in range(steps):
            made = jax.tree.leaves(self.choice(kinds)())
            made = [x for x in made if 0 < x.size <= 2 * _LARGEST]
            self.arrays += made
            self.unread += made

    def number(self, low, high):
        return int(self.rng.integers(low, high + 1))

    def choice(self, items):
        return items[self.number(0, len(items) - 1)]

    def pick(self, rank=0):
        """An array, more likely a recent one, with at least this `rank`."""
        x = self.choice(self.arrays[-4:] if self.number(0, 1) else self.arrays)
        self.unread = [other for other in self.unread if other is not x]
        return x.reshape((1,) * (rank - x.ndim) + x.shape)

    def shaped(self, shape):
        """An array of this `shape`: one that there is, or else a view or a copy of some other."""
        shape = tuple(shape)
        alike = [x for x in self.arrays if x.shape == shape]
        if alike and self.number(0, 3):
            return self.choice(alike[-3:])
        x = self.pick(len(shape))
        if not self.number(0, 3):
            return jnp.resize(x, shape)
        x = x.transpose(self.rng.permutation(x.ndim))
        x = x[tuple(self.number(0, n - 1) for n in x.shape[: x.ndim - len(shape)])]
        for axis, length in enumerate(shape):
            x = self.cut(x, axis, length if length <= x.shape[axis] else 1)
        return jnp.broadcast_to(x, shape)

    def cut(self, x, axis, length):
        step = self.number(1, min(3, (x.shape[axis] - 1) // max(length - 1, 1)) or 1)
        span = (length - 1) * step + 1
        start = self.choice([0, self.number(0, x.shape[axis] - span)])
        x = lax.slice_in_dim(x, start, start + span, step, axis)
        return x if self.number(0, 4) else lax.rev(x, [axis])

    def index(self, shape=()):
        """Some are out of range."""
        return self.shaped(shape).astype(np.int32) % 11 - 1

    def view(self):
        x = self.pick(1)
        axis = self.number(0, x.ndim - 1)
        return self.choice(
            [
                lambda: x.transpose(self.rng.permutation(x.ndim)),
                lambda: self.cut(x, axis, self.number(1, x.shape[axis])),
                lambda: x.reshape(self.rng.permutation(x.shape)),
                lambda: x.reshape(*x.shape[:axis], -1),
                lambda: jnp.repeat(x[None], self.number(1, 5), 0).swapaxes(0, axis),
                lambda: self.shaped(_shape(self.rng)),
            ]
        )()

    def map(self):
        x = self.pick()
        y, z = self.shaped(x.shape), self.shaped(x.shape)
        return self.choice(
            [
                lambda: x + y,
                lambda: abs(x) - y,
                lambda: -x,
                lambda: _small(x * y + z),
                lambda: jnp.where(x < y, z, x),
                lambda: jnp.maximum(x, y) + (x > z).astype(x.dtype),
                lambda: x + lax.iota(x.dtype, x.size).reshape(x.shape) % 5,
                lambda: jnp.full_like(x, 2),
            ]
        )()

    def flags(self):
        """Flags are kept in other forms than numbers are, so they are moved about too."""
        x = self.pick(1)
        mask, other = x > 0, self.shaped(x.shape) < 1
        starts, axis = [self.index() for _ in x.shape], self.number(0, x.ndim - 1)
        moved = self.choice(
            [
                lambda: jnp.roll(mask, 1, axis),
                lambda: mask.T.reshape(x.shape),
                lambda: mask.any(axis, keepdims=True) ^ other,
                lambda: lax.dynamic_update_slice(mask, self.cut(other, axis, 1), starts),
                lambda: jnp.take(mask, self.index([x.shape[axis]]), axis),
                lambda: lax.fori_loop(0, starts[0], lambda _, m: jnp.flip(m) ^ other, mask),
            ]
        )()
        self.unread += [moved] * self.number(0, 1)
        return jnp.where(moved & other, x, self.shaped(x.shape)) + (moved | mask).astype(x.dtype)

    def join(self):
        x = self.pick(1)
        axis = self.number(0, x.ndim - 1)
        lengths = [self.choice([1, 1, 2, 3, 5, 8, x.shape[axis]]) for _ in range(self.number(1, 3))]
        parts = [self.shaped((*x.shape[:axis], n, *x.shape[axis + 1 :])) for n in lengths]
        parts.insert(self.number(0, len(parts)), x)
        return jnp.concatenate(parts, axis)

    def pad(self):
        x = self.pick(1)
        widths = [
            (self.number(-(n // 2), 3), self.number(-((n - 1) // 2), 3), self.choice([0, 0, 0, 1]))
            for n in x.shape
        ]
        return lax.pad(x, self.shaped(()), widths)

    def reduce(self):
        x = self.pick(1)
        axes = tuple(map(int, self.rng.permutation(x.ndim)[: self.number(1, x.ndim)]))
        return self.choice(
            [
                lambda: _small(x.sum(axes, x.dtype)),
                lambda: x.max(axes),
                lambda: x - x.min(axes, keepdims=True),
                lambda: (x > 4).any(axes).astype(x.dtype),
                lambda: (x > -6).all(axes).astype(x.dtype),
                lambda: x.argmax(axes[0]).astype(x.dtype),
            ]
        )()

    def along_axis(self):
        x = self.pick(1)
        axis, reverse = self.number(0, x.ndim - 1), bool(self.number(0, 1))
        if x.shape[axis] > 200 or self.number(0, 1):
            return _small(self.choice([lax.cumsum, lax.cummax])(x, axis, reverse))
        return lax.sort((x, self.shaped(x.shape)), axis, num_keys=self.number(1, 2))

    def dot(self):
        x = self.pick(1)
        axes = list(map(int, self.rng.permutation(x.ndim)))
        paired = axes[: self.number(1, x.ndim)]
        shape = [x.shape[axis] for axis in paired]
        shape.append(min(self.choice(_LENGTHS), _LARGEST // math.prod(shape) + 1))
        order = list(self.rng.permutation(len(shape)))
        y, theirs = self.shaped(shape[a] for a in order), list(map(order.index, range(len(paired))))
        batch = self.number(0, len(paired) - 1)
        numbers = (paired[batch:], theirs[batch:]), (paired[:batch], theirs[:batch])
        return _small(lax.dot_general(_small(x), _small(y), numbers))

    def sizes_in(self, x):
        return [self.choice([1, n, self.number(1, n)]) for n in x.shape]

    def window(self):
        x = self.pick(1)
        return lax.dynamic_slice(x, [self.index() for _ in x.shape], self.sizes_in(x))

    def update(self):
        x = self.pick(1)
        starts = [self.index() if self.number(0, 2) else np.int32(1) for _ in x.shape]
        return lax.dynamic_update_slice(x, self.shaped(self.sizes_in(x)), starts)

    def places_in(self, x):
        return (slice(None),) * self.number(0, x.ndim - 1) + (self.index([self.number(1, 13)]),)

    def gather(self):
        x = self.pick(1)
        return x.at[self.places_in(x)].get(mode=self.choice(["clip", "fill"]), fill_value=3)

    def scatter(self):
        x = self.pick(1)
        places = self.places_in(x)
        shape = list(x.shape)
        shape[len(places) - 1] = places[-1].size
        combine = getattr(x.at[places], self.choice(["add", "max", "min"]))
        return combine(self.shaped(shape), mode=self.choice(["clip", "drop"]))

    def body(self, shapes):
        """A function to arrays of these `shapes`. It reads its arguments and this program's."""
        seed, outer = self.number(0, 2**30), [self.pick(), self.pick()]

        def function(*arrays):
            inner = type(self)(seed, [*outer, *arrays], self.depth + 1)
            inner.grow(inner.number(0, 4))
            return [inner.result(shape) for shape in shapes]

        return function

    def result(self, shape):
        """Often just an argument, so that what is carried is swapped, repeated or unchanged."""
        x = self.shaped(shape)
        if not shape or self.number(0, 2):
            return x if self.number(0, 1) else _small(x + self.shaped(shape))
        starts = [self.index() for _ in shape]
        return lax.dynamic_update_slice(x, self.shaped(self.sizes_in(x)), starts)

    def state(self):
        first = self.pick()
        state = [first, self.shaped(first.shape), self.pick()][: self.number(1, 3)]
        return state, [x.shape for x in state]

    def some(self, arrays):
        return [x for x in jax.tree.leaves(arrays) if self.number(0, 3)]

    def loop(self):
        state, shapes = self.state()
        body, turns = self.body(shapes), self.index() % 4

        def turn(carry):
            return carry[0] + 1, body(carry[0].astype(state[0].dtype), *carry[1])

        def going(carry):
            return carry[0] < turns + (carry[1][0].max() > 5).astype(np.int32)

        return self.some(lax.while_loop(going, turn, (np.int32(0), state))[1])

    def scan(self):
        state, shapes = self.state()
        rows = self.pick(1)[:5]
        body = self.body([*shapes, self.choice([*shapes, rows.shape[1:]])])

        def step(carry, row):
            *carry, found = body(row, *carry)
            return carry, found

        return self.some(lax.scan(step, state, rows, reverse=bool(self.number(0, 1))))

    def branch(self):
        state, shapes = self.state()
        branches = [self.body(shapes) for _ in range(self.number(2, 3))]
        return self.some(lax.switch(self.index() % 3, branches, *state))


class _VectorProgram(_Program):
    def kinds(self):
        return [*[self.map] * 6, *[self.moved] * 4, self.reduce, self.update, self.flags]

    def moved(self):
        """Entries change places, so that a loop may read what another has yet to write."""
        x, shift = self.pick(1).ravel(), self.number(1, 9)
        y, half = self.shaped(x.shape), len(x) // 2
        return self.choice(
            [
                lambda: jnp.roll(x, shift) + y,
                lambda: x[::-1] - y,
                lambda: x[-1] + y,
                lambda: y - x.max(),
                lambda: y + x[self.index(x.shape) * 7 % len(x)],
                lambda: jnp.concatenate([x + y, x - y])[half : half + len(x)],
                lambda: x.at[self.index(x.shape)].max(y),
            ]
        )()
