# Share the counts of one line of cells among the factors. allocate.pxi explains lines.
#
# Cells are drawn in batches. Each step runs over a whole batch, so that the processor
# can overlap its cells. With few factors, or large counts, a batch draws over all
# factors (multinomial.h). Otherwise it uses its rows' shortlists (shortlist.h). Failing
# those, a cell's few tokens search the lanes (few.h), and many get an urn (urn.pxi).
#
# Gather instructions, cells sorted by their count, and shortlists by column or by cell
# gain at most 5% of a sweep.

cdef enum:
    LOG_BATCH = 256
    # Tokens in the average cell, from which a batch counts as busy, or as crowded.
    BUSY_FROM = 16
    CROWDED_FROM = 300
    SHORTLIST_FROM = 12  # cells in a row, from which choosing its shortlist pays


cdef struct Grid:
    Sparse cells
    Link link
    bint by_column
    int width
    bint narrow
    int64_t stride
    const float* line_weights
    const float* cross_weights
    int64_t* line_counts
    const double* exposure
    double* masses  # the sum of each row's theta
    # If lines are columns:
    Shortlist* shortlists  # of every row
    bint mostly_listed
    double common_exposure  # if all rows have the same, and otherwise zero


cdef struct Allocator:
    Shortlist shortlist  # of the line, if lines are rows
    Batch batch
    FewDraws few
    Pool pool
    Stream stream
    Multinomials* dense
    Restaurants* restaurants
    Urn* urn
    float* remainder
    int64_t* line_counts
    int64_t* cross_counts
    # Tokens from the urn wait to be counted, so that no search stalls on a count.
    int n_waiting
    int32_t token_places[2 * TOKEN_BATCH]
    # So do the terms of the Poisson's evidence: logarithms come a vector at a time.
    int n_logs
    float log_weights[LOG_BATCH + CELL_BATCH + PADDING]
    float log_rates[LOG_BATCH + CELL_BATCH + PADDING]
    double evidence


cdef Allocator* new_allocator(Arena arena, int stride) except NULL:
    cdef Allocator* worker = <Allocator*> arena.zeroed(sizeof(Allocator))
    worker.urn, worker.remainder = new_urn(arena, stride), arena.floats(stride)
    worker.dense = new_multinomials(arena, min(stride, MAX_DENSE_WIDTH))
    worker.restaurants = new_restaurants(arena)
    return worker


cdef void add_logs(Allocator* worker) noexcept nogil:
    worker.evidence += weighted_log_sum(
        worker.log_weights, worker.log_rates, worker.n_logs
    )
    worker.n_logs = 0


cdef inline void counts_behind(
    Grid* grid, Allocator* worker, int64_t line, int64_t first, int n_cells,
    const float* totals, int64_t* out,
) noexcept nogil:
    """Write the counts behind some cells, given their weights' totals; add evidence."""
    cdef const int32_t* places = grid.cells.indices + first
    cdef const double* values = grid.cells.values + first
    cdef float* log_weights = worker.log_weights + worker.n_logs
    cdef float* log_rates = worker.log_rates + worker.n_logs
    cdef double rates[CELL_BATCH]
    cdef int32_t same_column[CELL_BATCH + PADDING]
    cdef double exposure = (
        grid.common_exposure if grid.by_column else grid.exposure[line]
    )
    cdef int i
    if grid.by_column and exposure == 0:
        for i in range(n_cells):
            rates[i] = totals[i] * grid.exposure[places[i]]
    else:
        for i in range(n_cells):
            rates[i] = totals[i] * exposure
    if grid.cells.exposure != NULL:
        for i in range(n_cells):
            rates[i] *= grid.cells.exposure[first + i]
    if grid.link.kind == POISSON:
        for i in range(n_cells):
            out[i] = <int64_t> values[i]
        for i in range(n_cells):
            log_weights[i], log_rates[i] = values[i], rates[i]
        worker.n_logs += n_cells
        return
    if grid.by_column:
        repeat_index(same_column, line, n_cells)
        places = same_column
    draw_hidden_counts(
        &worker.stream, worker.restaurants, grid.link, values, rates,
        places, n_cells, out, &worker.evidence,
    )


cdef void count_tokens(Allocator* worker, int64_t stride) noexcept nogil:
    cdef const int32_t* tokens = worker.urn.tokens
    cdef int64_t* line_counts = worker.line_counts
    cdef int64_t* cross_counts = worker.cross_counts
    cdef int i
    for i in range(worker.n_waiting):
        line_counts[tokens[i]] += 1
        cross_counts[worker.token_places[i] * stride + tokens[i]] += 1
    worker.n_waiting = 0


cdef inline float fill_with_cell(
    Grid* grid, Urn* urn, int64_t line, int64_t place
) noexcept nogil:
    return fill_urn(
        urn, grid.line_weights + line * grid.stride,
        grid.cross_weights + place * grid.stride, grid.width,
    )


cdef inline void add_crossing(
    Grid* grid, Allocator* worker, const int32_t* places, int n_cells, int sign
) noexcept nogil:
    """The line gains what its cells' crossing lines gain: subtract, draw, and add."""
    add_count_rows(
        worker.cross_counts, grid.stride, places, n_cells, sign, worker.line_counts
    )


cdef void share_by_urn(
    Grid* grid, Allocator* worker, int32_t place, int64_t n
) noexcept nogil:
    cdef Urn* urn = worker.urn
    if suits_tokens(urn, n):
        draw_tokens(urn, &worker.stream, n, worker.n_waiting)
        repeat_index(worker.token_places + worker.n_waiting, place, n)
        worker.n_waiting += n
        if worker.n_waiting >= TOKEN_BATCH:
            count_tokens(worker, grid.stride)
    else:
        add_crossing(grid, worker, &place, 1, -1)
        draw_histogram(
            urn, &worker.stream, n, worker.cross_counts + place * grid.stride
        )
        add_crossing(grid, worker, &place, 1, 1)


cdef inline void set_aside_unfit(
    Grid* grid, Allocator* worker, int64_t line, int64_t first, int n_cells,
    const float* totals, int64_t most, int32_t* n_tokens,
) noexcept nogil:
    """Write a batch's tokens. Cells with too many, or too little weight, use an urn."""
    cdef int64_t counts[CELL_BATCH]
    cdef int i, n_unfit = 0
    cdef bint fits
    counts_behind(grid, worker, line, first, n_cells, totals, counts)
    for i in range(n_cells):
        fits = (counts[i] <= most) & (totals[i] >= UNDERFLOWING)
        n_tokens[i] = counts[i] * fits
        n_unfit += not fits
    for i in range(n_cells if n_unfit else 0):
        if n_tokens[i] != counts[i]:
            fill_with_cell(grid, worker.urn, line, grid.cells.indices[first + i])
            share_by_urn(grid, worker, grid.cells.indices[first + i], counts[i])


cdef void allocate_dense(
    Grid* grid, Allocator* worker, int64_t line, int64_t first, int n_cells
) noexcept nogil:
    cdef Multinomials* batch = worker.dense
    cdef const int32_t* places = grid.cells.indices + first
    batch.n_draws, batch.n_vectors = n_cells, vectors_in(grid.width)
    weigh_rows(
        batch, 0, grid.cross_weights, grid.stride, places,
        grid.line_weights + line * grid.stride, batch.n_vectors,
    )
    set_aside_unfit(
        grid, worker, line, first, n_cells, batch.totals, MAX_BATCH_COUNT,
        batch.n_tokens,
    )
    draw_multinomials(&worker.stream, batch)
    add_draws(
        batch, 0, worker.cross_counts, grid.stride, places, worker.line_counts,
        batch.n_vectors,
    )


cdef void allocate_unlisted(
    Grid* grid, Allocator* worker, int64_t line, int64_t first, int n_cells
) noexcept nogil:
    cdef FewDraws* batch = &worker.few
    cdef int i, factor
    batch.rows, batch.n_draws = grid.cells.indices + first, n_cells
    batch.parts[0] = Products(
        grid.cross_weights, grid.line_weights + line * grid.stride, grid.stride,
        vectors_in(grid.width),
    )
    weigh_lanes(batch)
    set_aside_unfit(
        grid, worker, line, first, n_cells, batch.totals, FEW_TOKENS, batch.n_tokens
    )
    for i in range(draw_few(&worker.stream, batch)):
        factor = batch.categories[i]
        worker.line_counts[factor] += 1
        worker.cross_counts[batch.token_rows[i] * grid.stride + factor] += 1


cdef void allocate_busy(
    Grid* grid, Allocator* worker, int64_t line, int64_t first, int n_cells
) noexcept nogil:
    cdef const int32_t* places = grid.cells.indices + first
    cdef int64_t i, n
    cdef float total
    add_crossing(grid, worker, places, n_cells, -1)
    for i in range(n_cells):
        total = fill_with_cell(grid, worker.urn, line, places[i])
        counts_behind(grid, worker, line, first + i, 1, &total, &n)
        draw_histogram(
            worker.urn, &worker.stream, n, worker.cross_counts + places[i] * grid.stride
        )
    add_crossing(grid, worker, places, n_cells, 1)


cdef void share_remainder(
    Grid* grid, Allocator* worker, int64_t line, int cell
) noexcept nogil:
    cdef Batch* batch = &worker.batch
    cdef int64_t place = batch.places[cell]
    cdef const float* theta = grid.line_weights + line * grid.stride
    cdef const float* phi = grid.cross_weights + place * grid.stride
    if grid.by_column:
        theta, phi = phi, theta
    write_remainder(
        theta, grid.stride, batch.lists + place * batch.list_step, worker.remainder
    )
    fill_urn(worker.urn, worker.remainder, phi, grid.width)
    share_by_urn(grid, worker, place, batch.n_tokens[cell])


cdef void allocate_listed(
    Grid* grid, Allocator* worker, int64_t line, int64_t first, int n_cells
) noexcept nogil:
    cdef Batch* batch = &worker.batch
    cdef const float* line_weights = grid.line_weights + line * grid.stride
    cdef unsigned unfinished
    batch.places, batch.n_cells = grid.cells.indices + first, n_cells
    if grid.by_column:
        batch.lists, batch.list_step = grid.shortlists, 1
        batch.loadings, batch.loading_step = line_weights, 0
    else:
        batch.lists, batch.list_step = &worker.shortlist, 0
        batch.loadings, batch.loading_step = grid.cross_weights, grid.stride
    dot_rows(
        grid.cross_weights, grid.stride, batch.places, n_cells, line_weights,
        grid.width, batch.totals,
    )
    set_aside_unfit(
        grid, worker, line, first, n_cells, batch.totals, MAX_LISTED_TOKENS,
        batch.n_tokens,
    )
    unfinished = draw_listed(
        &worker.stream, &worker.pool, batch, worker.line_counts, worker.cross_counts,
        grid.stride,
    )
    while unfinished:
        share_remainder(grid, worker, line, lowest_bit(unfinished))
        unfinished &= unfinished - 1


cdef inline double usual_tokens(Grid* grid, int64_t first, int n_cells) noexcept nogil:
    """Estimate some cells' mean count. The gamma link's values say nothing of it."""
    cdef double total = 0
    cdef int i
    if grid.link.kind == GAMMA:
        return 0
    for i in range(0, n_cells, 4):
        total += min(grid.cells.values[first + i], 2.0 * CROWDED_FROM)
    return 4 * total / n_cells


cdef inline bint suits_dense(Grid* grid, double n_tokens, bint listed) noexcept nogil:
    # Only with AVX2 does the batch's search of many factors beat the urn's.
    cdef int least = BUSY_FROM if LANES == 8 and not listed else CROWDED_FROM
    return n_tokens >= least and grid.width <= MAX_DENSE_WIDTH


cdef void allocate_line(Grid* grid, Allocator* worker, int64_t line) noexcept nogil:
    cdef int64_t stride = grid.stride
    cdef int64_t first = grid.cells.starts[line], stop = grid.cells.starts[line + 1]
    cdef bint listed = grid.mostly_listed
    cdef int n_cells
    cdef double n_tokens
    worker.line_counts = grid.line_counts + line * stride
    memset(worker.line_counts, 0, stride * sizeof(int64_t))
    if line + 1 < grid.cells.n_lines:
        prefetch_row(grid.line_weights + (line + 1) * stride, stride * sizeof(float))
        prefetch_row(worker.line_counts + stride, stride * sizeof(int64_t))
    if not grid.by_column and (grid.narrow or stop - first < SHORTLIST_FROM):
        grid.masses[line] = row_sum(grid.line_weights + line * stride, grid.width)
    elif not grid.by_column:
        grid.masses[line] = choose_shortlist(
            grid.line_weights + line * stride, grid.width, worker.urn.heavy,
            &worker.shortlist,
        )
        listed = worker.shortlist.weights[0] > 0
    while first < stop:
        n_cells = min(stop - first, CELL_BATCH)
        n_tokens = 0 if grid.narrow else usual_tokens(grid, first, n_cells)
        if grid.narrow or suits_dense(grid, n_tokens, listed):
            allocate_dense(grid, worker, line, first, n_cells)
        elif listed:
            allocate_listed(grid, worker, line, first, n_cells)
        elif n_tokens >= BUSY_FROM:
            allocate_busy(grid, worker, line, first, n_cells)
        else:
            allocate_unlisted(grid, worker, line, first, n_cells)
        if worker.n_logs >= LOG_BATCH:
            add_logs(worker)
        first += CELL_BATCH
    count_tokens(worker, stride)
