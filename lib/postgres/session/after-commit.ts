import type { DataSource, EntitySubscriberInterface, QueryRunner } from 'typeorm'

type Task = () => void | Promise<void>

/** For each runner, the tasks of its transaction and of each savepoint opened since the first task. */
const waiting = new WeakMap<QueryRunner, Set<Task>[]>()

const watcher: EntitySubscriberInterface = {
  afterTransactionStart({ queryRunner }) {
    waiting.get(queryRunner)?.push(new Set())
  },
  afterTransactionRollback({ queryRunner }) {
    const frames = waiting.get(queryRunner)
    frames?.pop()
    if (frames?.length === 0 || !queryRunner.isTransactionActive) waiting.delete(queryRunner)
  },
  async afterTransactionCommit({ queryRunner }) {
    const frames = waiting.get(queryRunner) ?? []
    if (queryRunner.isTransactionActive) {
      if (frames.length > 1) frames.pop()!.forEach((task) => frames.at(-1)!.add(task))
      return
    }
    waiting.delete(queryRunner)
    for (const task of frames.flatMap((frame) => [...frame])) await task()
  },
}

/** Runs `task` once the runner's outermost transaction commits, or now if there is none. A rollback discards it. */
export function afterCommit(
  dataSource: DataSource,
  runner: QueryRunner | undefined,
  task: Task,
): void | Promise<void> {
  if (!runner?.isTransactionActive) return task()
  if (!dataSource.subscribers.includes(watcher)) dataSource.subscribers.push(watcher)
  if (!waiting.has(runner)) waiting.set(runner, [new Set()])
  waiting.get(runner)!.at(-1)!.add(task)
}
