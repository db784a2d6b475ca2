"""The control messages as real bit strings, by the codes of docs/reference/messages.md."""

import math

import numpy as np


class Bits:
    """A bit string that is written at its end and read from its start."""

    def __init__(self, short=False):
        self.text, self.at, self.short = "", 0, short
        self.level_bits, self.step_db = (11, 0.25) if short else (16, 0.01)

    def write(self, number, width):
        assert 0 <= number < 2**width
        self.text += format(number, f"0{width}b") if width else ""

    def read(self, width):
        self.at += width
        assert self.at <= len(self.text)
        return int(self.text[self.at - width : self.at] or "0", 2)

    def write_level(self, ratio):
        """A level counts steps, with 0 dB in the middle."""
        steps = round(10 * math.log10(ratio) / self.step_db)
        self.write(steps + 2 ** (self.level_bits - 1), self.level_bits)

    def read_level(self):
        return 10 ** ((self.read(self.level_bits) - 2 ** (self.level_bits - 1)) * self.step_db / 10)

    def write_gamma(self, number):
        self.write(number, 2 * number.bit_length() - 1)

    def read_gamma(self):
        zeros = self.text.index("1", self.at) - self.at
        return self.read(2 * zeros + 1)

    def write_sequence(self, symbols, counts):
        """Its rank among all sequences with these counts of each symbol."""
        counts, rank = list(counts), 0
        ways = total = multinomial(counts)
        for left, symbol in zip(range(len(symbols), 0, -1), symbols, strict=True):
            rank += ways * sum(counts[:symbol]) // left
            ways = ways * counts[symbol] // left
            counts[symbol] -= 1
        self.write(rank, (total - 1).bit_length())

    def read_sequence(self, counts):
        counts, symbols = list(counts), []
        ways = multinomial(counts)
        rank = self.read((ways - 1).bit_length())
        for left in range(sum(counts), 0, -1):
            symbol = 0
            while rank >= (starting_so := ways * counts[symbol] // left):
                rank, symbol = rank - starting_so, symbol + 1
            ways, counts[symbol] = starting_so, counts[symbol] - 1
            symbols.append(symbol)
        return symbols


def multinomial(counts):
    return math.factorial(sum(counts)) // math.prod(map(math.factorial, counts))


def write_list(bits, cells, depth=1):
    gaps = np.diff(cells, prepend=-1).tolist()
    lengths = [gap.bit_length() - 1 for gap in gaps]
    counts, width = np.bincount(lengths).tolist(), len(gaps).bit_length()
    for number, size in ((0, 1), (len(counts), 5), (width, 5), (depth - 1, 4), (0, 9)):
        bits.write(number, size)
    for count in counts:
        bits.write(count, width)
    bits.write_sequence(lengths, counts)
    for gap, length in zip(gaps, lengths, strict=True):
        bits.write(gap - 2**length, length)


def write_shortest_list(bits, cells):
    long, short, gaps = Bits(), Bits(), np.diff(cells, prepend=-1).tolist()
    write_list(long, cells)
    if max(gaps) >= 2**16:
        bits.text += long.text
        return
    short.write(1, 1)
    short.write_gamma(len(gaps))
    for gap in gaps:
        length = gap.bit_length() - 1
        short.write(length, 4)
        short.write(gap - 2**length, length)
    bits.text += min(long.text, short.text, key=len)


def read_list(bits):
    if bits.read(1):
        lengths = (bits.read(4) for _ in range(bits.read_gamma()))
        return np.cumsum([2**length + bits.read(length) for length in lengths]) - 1
    classes, width, _, _ = map(bits.read, (5, 5, 4, 9))
    lengths = bits.read_sequence([bits.read(width) for _ in range(classes)])
    return np.cumsum([2**length + bits.read(length) for length in lengths]) - 1


def padded_counts(sizes, block_voxels):
    """The same for padded blocks: the fewest in which every subset's voxels can go round."""
    blocks = 1
    while sum(len(range(0, size, blocks)) for size in sizes) > block_voxels:
        blocks += 1
    return [[len(range(block, size, blocks)) for size in sizes] for block in range(blocks)]


def repeated_counts(sizes, block_voxels):
    """How many voxels of each subset each repeated block holds, one place after the other."""
    left, blocks, fewest = list(sizes), [], math.ceil(sum(sizes) / block_voxels)
    places = next(n for n in range(1, block_voxels + 1) if n * fewest >= sum(sizes))
    while any(left):
        mix = [0] * len(left)
        for _ in range(min(places, sum(left))):
            mix[max(range(len(left)), key=lambda q: left[q] / (mix[q] + 1))] += 1
        while all(size >= count for size, count in zip(left, mix, strict=True)):
            blocks.append(mix)
            left = [size - count for size, count in zip(left, mix, strict=True)]
    return blocks


def opens_run(counts, interval, block):
    return block == 0 or (counts[block], interval[block]) != (
        counts[block - 1],
        interval[block - 1],
    )


def write_table(bits, patterns, sizes, agents):
    """Each subset's senders, as ascending numbers with agent k at bit k, and its size."""
    if not bits.short:
        bits.write(len(patterns), 19)
        bits.write(width := sum(sizes).bit_length(), 5)
        for pattern, size in zip(patterns, sizes, strict=True):
            bits.write(pattern, agents)
            bits.write(size, width)
        return
    senders, before = [k for k in range(agents) if any(p >> k & 1 for p in patterns)], 0
    bits.write(sum(1 << k for k in senders), agents)
    bits.write_gamma(len(patterns))
    for pattern, size in zip(patterns, sizes, strict=True):
        code = sum((pattern >> k & 1) << place for place, k in enumerate(senders))
        bits.write_gamma(code - before)
        bits.write_gamma(size)
        before = code


def read_table(bits, agents):
    if not bits.short:
        subsets, width = bits.read(19), bits.read(5)
        return zip(*[(bits.read(agents), bits.read(width)) for _ in range(subsets)], strict=True)
    sending, code, rows = bits.read(agents), 0, []
    senders = [k for k in range(agents) if sending >> k & 1]
    for _ in range(bits.read_gamma()):
        code += bits.read_gamma()
        pattern = sum((code >> place & 1) << k for place, k in enumerate(senders))
        rows.append((pattern, bits.read_gamma()))
    return zip(*rows, strict=True)


def write_grant(bits, grant, subcarriers, dealt, in_order, opens=None):
    """The ego's side. It uses the pattern, block and subcarrier of each voxel.

    Of repeated blocks, only those that `opens` marks are granted.
    """
    agents = len(grant.sparsity)
    code = (grant.sparsity.T << np.arange(agents)).sum(axis=1)
    patterns, subset, sizes = np.unique(code, return_inverse=True, return_counts=True)
    write_table(bits, patterns.tolist(), sizes.tolist(), agents)
    for k, sends in enumerate(grant.sparsity):
        bits.write_sequence(subset[sends].tolist(), (sizes * (patterns >> k & 1)).tolist())
    for block, snr in enumerate(grant.snr):
        if opens is not None and not opens[block]:
            continue
        serves = np.full(subcarriers, len(patterns))  # the last symbol stands for "idle"
        serves[grant.subcarrier[grant.block == block]] = subset[grant.block == block]
        counts = np.bincount(serves, minlength=len(patterns) + 1).tolist()
        if not dealt:  # the counts, as stars and bars
            stars = [symbol for count in counts for symbol in [0] * count + [1]][:-1]
            bits.write_sequence(stars, [subcarriers, len(patterns)])
            bits.write(0, _padding(subcarriers, len(patterns)))
        if not (dealt and in_order):
            bits.write_sequence(serves.tolist(), counts)
        bits.write_level(snr)


def read_grant(
    bits, agent, agents, subcarriers, block_voxels, dealt, in_order, interval=None, padded=False
):
    """A helper's side: the block, subcarrier and SNR of each of its voxels, in raster order.

    With each block's `interval`, the blocks are repeated ones, or else `padded`.
    """
    bits.at = 0
    patterns, sizes = map(np.array, read_table(bits, agents))
    subsets = len(sizes)
    mine = [bits.read_sequence((sizes * (patterns >> k & 1)).tolist()) for k in range(agents)][
        agent
    ]
    blocks = -(-sizes.sum() // block_voxels)
    dealt_to = np.split(np.arange(sizes.sum()) % blocks, sizes.cumsum()[:-1])
    if interval is not None:
        mixes = (padded_counts if padded else repeated_counts)(sizes, block_voxels)
        blocks, runs = len(mixes), [mixes[0]] * len(mixes) if padded else mixes
        dealt_to = [
            np.array([b for turn in range(block_voxels) for b, n in enumerate(each) if turn < n])
            for each in zip(*mixes, strict=True)
        ]
    places = [[] for _ in sizes]  # of each subset, block by block
    for block in range(blocks):
        counts = [int((turns == block).sum()) for turns in dealt_to]
        counts.append(subcarriers - sum(counts))
        if not dealt:
            stars = "".join(map(str, bits.read_sequence([subcarriers, subsets])))
            counts = [len(run) for run in stars.split("1")]
            bits.read(_padding(subcarriers, subsets))
        ordered = dealt and in_order
        if interval is None or opens_run(runs, interval, block):
            columns = mixes[0] if padded else counts[:-1]  # in order, an empty place stays idle
            serves = np.repeat(range(subsets), columns) if ordered else bits.read_sequence(counts)
            snr = bits.read_level()
        for q, found in enumerate(places):
            found += [(block, m, snr) for m in np.flatnonzero(np.equal(serves, q))[: counts[q]]]
    if dealt:  # a subset's voxels went round the blocks
        places = [
            [found[i] for i in np.argsort(np.argsort(turns, kind="stable"))]
            for found, turns in zip(places, dealt_to, strict=True)
        ]
    assert bits.at == len(bits.text)
    return [places[q].pop(0) for q in mine]


def _padding(subcarriers, subsets):
    ways = math.comb(subcarriers + subsets, subcarriers)
    return ways.bit_length() - (ways - 1).bit_length()
