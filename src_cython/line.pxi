# Share the counts of one line of cells among the factors. allocate.pxi explains lines.
#
# In rows with a shortlist (shortlist.h), cells are drawn in batches. Each step runs
# over a whole batch, so that the processor can overlap its cells. Other cells draw
# from an urn of all factors (urn.pxi). Where their counts are large, a run of them is
# counted only in the lines that cross this one, whose gain is then copied in one pass.

cdef enum:
    LOG_BATCH = 256
    CELLS_IN_BULK = 8
    BULK_FROM = 16  # tokens in the average cell


cdef struct Grid:
    Sparse cells
    Link link
    bint by_column
    int width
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
    Pool pool
    Stream stream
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
    int64_t n_observed


cdef Allocator* new_allocator(Arena arena, int stride) except NULL:
    cdef Allocator* worker = <Allocator*> arena.zeroed(sizeof(Allocator))
    worker.urn, worker.remainder = new_urn(arena, stride), arena.floats(stride)
    return worker


cdef void add_logs(Allocator* worker) noexcept nogil:
    worker.evidence += weighted_log_sum(
        worker.log_weights, worker.log_rates, worker.n_logs
    )
    worker.n_logs = 0


cdef inline int64_t count_behind(
    Allocator* worker, Link link, double x, double rate
) noexcept nogil:
    """Return the count behind a cell, and add its evidence."""
    cdef int64_t n
    if isnan(x):
        worker.evidence += rate
        return draw_poisson(&worker.stream, rate)
    if link.kind == POISSON:
        n = <int64_t> x
        worker.log_weights[worker.n_logs], worker.log_rates[worker.n_logs] = x, rate
        worker.n_logs += 1
    else:
        n = draw_latent_count(&worker.stream, link, x, rate, &worker.evidence)
    worker.n_observed += n
    return n


cdef inline void counts_behind(
    Allocator* worker, Link link, const double* values, const double* rates,
    int n_cells, int64_t* out,
) noexcept nogil:
    """Do as count_behind does, and with vectors where all cells are plain counts."""
    cdef float* log_weights = worker.log_weights + worker.n_logs
    cdef float* log_rates = worker.log_rates + worker.n_logs
    cdef int64_t i, n_observed = 0, n_missing = 0
    for i in range(n_cells):
        n_missing += values[i] != values[i]
    if link.kind != POISSON or n_missing:
        for i in range(n_cells):
            out[i] = count_behind(worker, link, values[i], rates[i])
        return
    for i in range(n_cells):
        out[i], log_weights[i], log_rates[i] = <int64_t> values[i], values[i], rates[i]
        n_observed += out[i]
    worker.n_logs += n_cells
    worker.n_observed += n_observed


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


cdef inline int64_t open_cell(
    Grid* grid, Allocator* worker, int64_t line, int64_t cell
) noexcept nogil:
    """Fill the urn with a cell's weights, and return its count."""
    cdef int64_t place = grid.cells.indices[cell]
    cdef double rate = fill_with_cell(grid, worker.urn, line, place)
    rate *= grid.exposure[place if grid.by_column else line]
    return count_behind(worker, grid.link, grid.cells.values[cell], rate)


cdef void allocate_unlisted(
    Grid* grid, Allocator* worker, int64_t line, int64_t first, int64_t stop
) noexcept nogil:
    cdef const int32_t* places = grid.cells.indices
    cdef int64_t cell, n, end
    cdef double total
    while first < stop:
        end, total = min(first + CELLS_IN_BULK, stop), 0
        for cell in range(first, end):
            total += grid.cells.values[cell]
        if end - first == CELLS_IN_BULK and total >= CELLS_IN_BULK * BULK_FROM:
            add_crossing(grid, worker, places + first, CELLS_IN_BULK, -1)
            for cell in range(first, end):
                n = open_cell(grid, worker, line, cell)
                draw_histogram(
                    worker.urn, &worker.stream, n,
                    worker.cross_counts + places[cell] * grid.stride,
                )
            add_crossing(grid, worker, places + first, CELLS_IN_BULK, 1)
        else:
            for cell in range(first, end):
                n = open_cell(grid, worker, line, cell)
                share_by_urn(grid, worker, places[cell], n)
        first = end


cdef inline void open_batch(
    Grid* grid, Allocator* worker, int64_t line, int64_t first, int n_cells,
    int64_t* counts,
) noexcept nogil:
    """Describe the cells to the batch, and write their counts."""
    cdef Batch* batch = &worker.batch
    cdef const float* line_weights = grid.line_weights + line * grid.stride
    cdef const int32_t* places = grid.cells.indices + first
    cdef double rates[CELL_BATCH]
    cdef double exposure
    cdef int i
    batch.places, batch.n_cells = places, n_cells
    if grid.by_column:
        batch.lists, batch.list_step = grid.shortlists, 1
        batch.loadings, batch.loading_step = line_weights, 0
        exposure = grid.common_exposure
    else:
        batch.lists, batch.list_step = &worker.shortlist, 0
        batch.loadings, batch.loading_step = grid.cross_weights, grid.stride
        exposure = grid.exposure[line]
    dot_rows(
        grid.cross_weights, grid.stride, places, n_cells, line_weights, grid.width,
        batch.totals,
    )
    if grid.by_column and exposure == 0:
        for i in range(n_cells):
            rates[i] = batch.totals[i] * grid.exposure[places[i]]
    else:
        for i in range(n_cells):
            rates[i] = batch.totals[i] * exposure
    counts_behind(worker, grid.link, grid.cells.values + first, rates, n_cells, counts)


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
    Grid* grid, Allocator* worker, int64_t line, int64_t first, int64_t stop
) noexcept nogil:
    cdef Batch* batch = &worker.batch
    cdef int64_t counts[CELL_BATCH]
    cdef int i, n_cells = stop - first, n_unfit = 0
    cdef unsigned unfinished
    cdef bint fits
    open_batch(grid, worker, line, first, n_cells, counts)
    for i in range(n_cells):
        fits = (counts[i] <= MAX_LISTED_TOKENS) & (batch.totals[i] >= UNDERFLOWING)
        batch.n_tokens[i] = counts[i] * fits
        n_unfit += not fits
    if n_unfit:
        for i in range(n_cells):
            if batch.n_tokens[i] != counts[i]:
                fill_with_cell(grid, worker.urn, line, batch.places[i])
                share_by_urn(grid, worker, batch.places[i], counts[i])
    unfinished = draw_listed(
        &worker.stream, &worker.pool, batch, worker.line_counts, worker.cross_counts,
        grid.stride,
    )
    while unfinished:
        share_remainder(grid, worker, line, lowest_bit(unfinished))
        unfinished &= unfinished - 1


cdef void allocate_line(Grid* grid, Allocator* worker, int64_t line) noexcept nogil:
    cdef int64_t stride = grid.stride
    cdef int64_t first = grid.cells.starts[line], stop = grid.cells.starts[line + 1]
    cdef bint listed = grid.mostly_listed
    worker.line_counts = grid.line_counts + line * stride
    memset(worker.line_counts, 0, stride * sizeof(int64_t))
    if line + 1 < grid.cells.n_lines:
        prefetch_row(grid.line_weights + (line + 1) * stride, stride * sizeof(float))
        prefetch_row(worker.line_counts + stride, stride * sizeof(int64_t))
    if not grid.by_column:
        grid.masses[line] = choose_shortlist(
            grid.line_weights + line * stride, grid.width, worker.urn.heavy,
            &worker.shortlist,
        )
        listed = worker.shortlist.weights[0] > 0
    while first < stop:
        if listed:
            allocate_listed(grid, worker, line, first, min(stop, first + CELL_BATCH))
        else:
            allocate_unlisted(grid, worker, line, first, min(stop, first + CELL_BATCH))
        if worker.n_logs >= LOG_BATCH:
            add_logs(worker)
        first += CELL_BATCH
    count_tokens(worker, stride)
