import type { ColumnId } from '../../migrate/catalog/columns'
import type { Rehearsal } from '../../migrate/rehearsal'
import { FIRST_USER_OID, NAME, RELATIONS } from '../../postgres/catalog/fragments'
import type { Reader } from '../../postgres/catalog/reader'
import { display, displayKey, type Name } from '../../postgres/sql/name'

/** What one migration does to the views, each named as `schema.name`. */
export interface RehearsedMigration {
  readonly name: string
  readonly steppedAside: string[]
  readonly builtAfterCommit: string[]
  readonly filledWhileLocked: string[]
}

interface Table extends Name {
  readonly oid: string
  readonly lastNumber: number
}

function add(list: string[], key: string): void {
  if (!list.includes(displayKey(key))) list.push(displayKey(key))
}

/** Notes, for each migration, what the deploy's own code reports to a rehearsal. */
export class Account implements Rehearsal {
  readonly migrations: RehearsedMigration[] = []
  /** The migration whose own code is running. */
  running?: RehearsedMigration
  /** For each view, the last migration that it, or a view beneath it, stepped aside for. */
  private readonly causes = new Map<string, RehearsedMigration>()
  /** The views that a deploy would have built by now. What their stand-ins lead to is no part of it. */
  private readonly built = new Set<string>()

  private constructor(private readonly tablesBefore: ReadonlyMap<string, Table>) {}

  static async open(read: Reader): Promise<Account> {
    const tables = await read<Table>(`
      SELECT c.oid, ${NAME}, c.relnatts AS "lastNumber" FROM ${RELATIONS}
      WHERE c.relkind IN ('r', 'p') AND c.oid >= ${FIRST_USER_OID} AND NOT starts_with(c.relname, 'pgviews_')`)
    return new Account(new Map(tables.map((table) => [table.oid, table])))
  }

  async during<T>(name: string, up: () => Promise<T>): Promise<T> {
    this.running = { name, steppedAside: [], builtAfterCommit: [], filledWhileLocked: [] }
    this.migrations.push(this.running)
    try {
      return await up()
    } finally {
      this.running = undefined
    }
  }

  /** The names of the tables from before the run that have these OIDs. */
  tablesAmong(oids: readonly string[]): string[] {
    const tables = oids.flatMap((oid) => this.tablesBefore.get(oid) ?? [])
    return tables.map(display).sort()
  }

  predates({ table, number }: ColumnId): boolean {
    return number <= (this.tablesBefore.get(table)?.lastNumber ?? 0)
  }

  steppedAside(views: readonly string[], affected: readonly string[]): void {
    for (const key of views) add(this.latest.steppedAside, key)
    for (const key of affected) {
      this.causes.set(key, this.latest)
      this.built.delete(key)
    }
  }

  filledUnderLocks(views: readonly string[]): void {
    for (const key of views)
      if (!this.built.has(key)) add((this.running ?? this.causeOf(key)).filledWhileLocked, key)
  }

  leftToBuild(views: readonly string[]): void {
    for (const key of views) {
      if (!this.built.has(key)) add(this.causeOf(key).builtAfterCommit, key)
      this.built.add(key)
    }
  }

  private get latest(): RehearsedMigration {
    return this.migrations.at(-1)!
  }

  private causeOf(key: string): RehearsedMigration {
    return this.causes.get(key) ?? this.latest
  }
}
