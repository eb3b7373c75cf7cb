# Threads without OpenMP.
#
# Helpers are Python threads that wait in Team.serve. The caller posts numbered
# tasks and works on them too, so a job ends even if no helper ever arrives, as
# in a forked child. Tasks are claimed in order: one may wait for an earlier one.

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


cdef class Team:
    """The task board and scratch memory of one caller and n_threads - 1 helpers."""

    cdef Board board
    cdef Arena arena
    cdef readonly int n_threads

    def __cinit__(self, int n_threads=1):
        self.n_threads = max(n_threads, 1)
        self.arena = Arena()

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
                    n_waits += 1
                    back_off(n_waits)

    def close(self):
        """Release the helpers."""
        atomic_set(&self.board.closed, 1)

    cdef int run(self, Task work, void* job, int64_t n_tasks) except -1:
        cdef Board* board = &self.board
        cdef int64_t n_waits = 0
        board.work, board.job, board.n_tasks = work, job, n_tasks
        board.n_done = board.interrupted = 0
        board.next_signal_check = seconds_now() + SECONDS_BETWEEN_SIGNAL_CHECKS
        with nogil:
            atomic_set(&board.n_unclaimed, n_tasks)
            while work_once(board, 0):
                pass
            while atomic_get(&board.n_done) < n_tasks:
                interrupted(board, 0)
                n_waits += 1
                back_off(n_waits)
        return -1 if board.interrupted else 0
