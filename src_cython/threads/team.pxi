# Threads without OpenMP.
#
# Helpers are Python threads that wait in Team.serve. The caller posts numbered
# tasks and works on them too, so a job ends even if no helper ever arrives, as
# in a forked child. Tasks are claimed in order: one may wait for an earlier one.
#
# One more job can stand in the background. Helpers work on it whenever they would
# otherwise wait, as they do while the caller runs Python or a pass that is serial.

ctypedef void (*Task)(void* job, int64_t task, int worker) noexcept nogil

cdef double SECONDS_BETWEEN_SIGNAL_CHECKS = 0.05


cdef struct Board:
    Task work
    void* job
    int64_t n_tasks
    int64_t n_unclaimed
    int64_t n_done
    int64_t interrupted
    int64_t closed
    double next_signal_check
    Board* background


cdef bint interrupted(Board* board, int worker) noexcept nogil:
    """Tell whether to abandon the job. Worker 0, the caller, looks for Ctrl-C."""
    if atomic_get(&board.interrupted):
        return True
    if worker == 0 and seconds_now() > board.next_signal_check:
        with gil:
            if PyErr_CheckSignals() != 0:
                atomic_set(&board.interrupted, 1)
        board.next_signal_check = seconds_now() + SECONDS_BETWEEN_SIGNAL_CHECKS
    return atomic_get(&board.interrupted)


cdef bint work_once(Board* board, int worker) noexcept nogil:
    cdef int64_t ticket = atomic_take(&board.n_unclaimed)
    if ticket == 0:
        return False
    if not interrupted(board, worker):
        board.work(board.job, board.n_tasks - ticket, worker)
    atomic_increment(&board.n_done)
    return True


cdef void wait_usefully(Board* board, int worker, int64_t* n_waits) noexcept nogil:
    """The caller leaves the background alone: the rest of the sweep waits for it."""
    if worker != 0 and work_once(board.background, worker):
        n_waits[0] = 0
    else:
        n_waits[0] += 1
        back_off(n_waits[0])


cdef void post(Board* board, Task work, void* job, int64_t n_tasks) noexcept nogil:
    board.work, board.job, board.n_tasks = work, job, n_tasks
    board.n_done = board.interrupted = 0
    board.next_signal_check = seconds_now() + SECONDS_BETWEEN_SIGNAL_CHECKS
    atomic_set(&board.n_unclaimed, n_tasks)


cdef int complete(Board* board) except -1:
    """Work on the posted tasks until all are done."""
    cdef int64_t n_waits = 0
    with nogil:
        while work_once(board, 0):
            pass
        while atomic_get(&board.n_done) < board.n_tasks:
            interrupted(board, 0)
            wait_usefully(board, 0, &n_waits)
    if board.interrupted:
        board.interrupted = 0
        return -1
    return 0


cdef class Team:
    """The task boards and scratch memory of one caller and n_threads - 1 helpers."""

    cdef Board board, background
    cdef Arena arena, background_arena
    cdef object background_arrays  # kept alive while helpers may use them
    cdef readonly int n_threads

    def __cinit__(self, int n_threads=1):
        self.n_threads = max(n_threads, 1)
        self.arena, self.background_arena = Arena(), Arena()
        self.board.background = &self.background

    def serve(self, int worker):
        """Work as helper number `worker`, from 1 up, until the team is closed."""
        cdef int64_t n_waits = 0
        if not 0 < worker < self.n_threads:
            raise ValueError("The team has no helper of that number.")
        with nogil:
            while not atomic_get(&self.board.closed):
                if work_once(&self.board, worker):
                    n_waits = 0
                else:
                    wait_usefully(&self.board, worker, &n_waits)

    def close(self):
        """Release the helpers."""
        atomic_set(&self.board.closed, 1)

    def finish_background(self):
        """Return once the job in the background, if any, is done."""
        complete(&self.background)
        self.background_arrays = None

    cdef int run(self, Task work, void* job, int64_t n_tasks) except -1:
        post(&self.board, work, job, n_tasks)
        return complete(&self.board)
