import { resolveRelations } from '../../postgres/catalog/relations'
import { reachable } from '../../postgres/graph'
import { identifier, qualified, type Reference } from '../../postgres/sql/name'
import { codeIn, withoutComments } from '../../postgres/sql/script'
import {
  patternFor,
  type Use,
  usesIn,
  viewsDroppedIn,
  viewsReplacedIn,
  wordOf,
  wordsIn,
} from '../../postgres/sql/words'
import { readServerCode, type ServerCode } from '../catalog/server-code'
import type { Run } from '../run'
import type { Ledger } from '../views/ledger'
import type { Statement } from './statement'

const BUILDS_SQL = /\bEXECUTE\b(?!\s+(FUNCTION|PROCEDURE|ON)\b)/i
const LINKS_TABLES = ['cascade', 'partition', 'inherit', 'inherits']

/** A statement, with what it may do through functions, triggers and views. */
export interface AnalyzedStatement extends Statement {
  /** It runs code that may change the schema. */
  readonly mayRunDdl: boolean
  readonly buildsSql: boolean
  /** Its code uses EXECUTE and it is no write, so it is taken to use anything. */
  readonly dynamic: boolean
  readonly writes: boolean
  /** It may end its transaction from within. */
  readonly commits: boolean
  /** It may catch the error of reading an empty view. */
  readonly catches: boolean
  /** The `REVOKE` statements in its code. */
  readonly revokes: readonly string[]
  /** The views that it, or its code, drops by name. */
  readonly namedDrops: readonly Reference[]
  /** The views that its code replaces by name. */
  readonly namedReplacements: readonly Reference[]
  /** The words in the statement, in the code that it sets off, and in the views that it may read. */
  readonly names: ReadonlySet<string>
  /** `names`, and unless it is a write, also the words in its strings and parameters. */
  readonly words: ReadonlySet<string>
}

function ownCode({ kind, sql }: Statement): Iterable<string> {
  return kind === 'code' ? [withoutComments(sql)] : codeIn(sql)
}

/**
 * Tells what a statement may lead to, with no round trip and no parse, so that one which concerns no view can be
 * sent as it is. It errs towards too much. What it misses meets a placeholder or an empty view, and so an error.
 */
export class StatementAnalyzer {
  private serverCode?: Map<string, ServerCode[]>
  /** Matches the names of the views, and of the functions and tables with code, that can make a write concern a view. */
  private notable?: RegExp
  /** For each set of such names that a write has had, whether it concerned no view. */
  private readonly verdicts = new Map<string, boolean>()

  constructor(private readonly run: Run) {}

  invalidate(): void {
    this.serverCode = this.notable = undefined
    this.verdicts.clear()
  }

  /** Whether DDL may tie a table to known code, as a default or a foreign key does. */
  isAffectedBy({ words }: AnalyzedStatement): boolean {
    return [...words].some((word) => this.serverCode?.has(`called ${word}`) || LINKS_TABLES.includes(word))
  }

  /** Whether a write concerns no view, however it uses the names in it. That is judged once for each set of names. */
  async isQuiet(
    sql: string,
    ledger: Ledger,
    concerns: (write: AnalyzedStatement) => Promise<boolean>,
  ): Promise<boolean> {
    this.serverCode ??= await this.readServerCode()
    const notable = (this.notable ??= patternFor(
      [...[...this.serverCode.values()].flat(), ...this.run.managed.values(), ...ledger.all()].map(
        ({ name }) => name,
      ),
    ))
    const found = new Set<string>()
    for (let match; (match = notable.exec(sql));) found.add(identifier(match[0]))
    const worstCase = [...found].map((name) => `UPDATE ${name} ${name}()`).join(' ')
    if (!this.verdicts.has(worstCase)) {
      const write = await this.of({ kind: 'write', sql: worstCase, start: 0 })
      this.verdicts.set(worstCase, !write.buildsSql && !(await concerns(write)))
    }
    return this.verdicts.get(worstCase)!
  }

  async of(statement: Statement, parameters: readonly unknown[] = []): Promise<AnalyzedStatement> {
    const { kind, sql, droppedViews } = statement
    const runsCode = !['schema', 'lock', 'setting'].includes(kind)
    if (runsCode) this.serverCode ??= await this.readServerCode()

    const strings = (): string[] => [sql, ...parameters.flat().filter((value) => typeof value === 'string')]
    const { writes, bodies } = this.follow(runsCode ? ownCode(statement) : [])
    if (kind === 'code') bodies.push(...ownCode(statement))
    const has = (pattern: RegExp): boolean => bodies.some((body) => pattern.test(body))
    const buildsSql = has(BUILDS_SQL)
    // The SQL that a function executes may come from the statement's strings and parameters.
    if (buildsSql) bodies.push(...strings())

    // A trigger that executes SQL is common, and must not cost each row that is written a savepoint.
    const dynamic = buildsSql && kind !== 'write'
    const drops = dynamic || has(/\bDROP\s/i)
    const mayRunDdl =
      kind === 'code' ||
      drops ||
      has(/\bALTER\s/i) ||
      (kind !== 'write' && has(/\b(CREATE|GRANT|REVOKE|REASSIGN)\s/i))
    const namesIn = (pieces: Iterable<string>): ReadonlySet<string> =>
      reachable([...wordsIn(pieces), ...wordsIn(bodies)], (word) =>
        this.after('read', word).flatMap(({ code }) => [...wordsIn([code])]),
      )
    let names: ReadonlySet<string> | undefined
    let words: ReadonlySet<string> | undefined
    const analyzed: AnalyzedStatement = {
      ...statement,
      ...(mayRunDdl && {
        drops,
        cascades: dynamic || (drops && has(/\b(CASCADE|VIEW|OWNED)\b/i)),
        grantsInBulk: has(/\b(GRANT|REVOKE|OWNED)\b/i),
        takesColumns: has(/\bCREATE\s/i),
        reshapes: kind !== 'write',
      }),
      mayRunDdl,
      buildsSql,
      dynamic,
      writes: writes || dynamic,
      commits: kind === 'code' && has(/\b(COMMIT|ROLLBACK)\s*(;|\(|AND\b)/i),
      catches: has(/\b(WHEN|OR)\s+(OTHERS|SQLSTATE|object_not_in_prerequisite_state)\b/i),
      revokes: bodies.flatMap((body) => body.match(/\bREVOKE\b[^;]*/gi) ?? []),
      namedDrops: droppedViews ?? (mayRunDdl ? bodies.flatMap(viewsDroppedIn) : []),
      namedReplacements: mayRunDdl ? bodies.flatMap(viewsReplacedIn) : [],
      get names() {
        return (names ??= namesIn(ownCode(statement)))
      },
      get words() {
        return (words ??= kind === 'write' ? analyzed.names : namesIn(strings()))
      },
    }
    return analyzed
  }

  /** The keys of the relations that a statement surely names as a source, itself or in the code that it sets off. */
  async relationsRead(statement: Statement): Promise<Set<string>> {
    this.serverCode ??= await this.readServerCode()
    const [read, followed] = [new Set<string>(), new Set<ServerCode>()]
    for (let code = [...ownCode(statement)]; code.length > 0;) {
      const uses = new Map(
        code.flatMap((piece) => [...usesIn(piece)]).map((use) => [`${use[0]} ${qualified(use[1])}`, use]),
      )
      const references = [...uses.values()].map(([, reference]) => reference)
      const keys = await resolveRelations(this.run.read, references)
      code = [...uses.values()].flatMap(([use, reference]) => {
        const key = use === 'called' ? null : keys.get(qualified(reference))
        if (use === 'read' && key) read.add(key)
        const next = this.after(use, wordOf(reference.name)).filter(
          (one) => one.key === key && !followed.has(one),
        )
        for (const called of next) followed.add(called)
        return next.map((called) => called.code)
      })
    }
    return read
  }

  private after(use: Use, word: string): ServerCode[] {
    return this.serverCode?.get(`${use} ${word}`) ?? []
  }

  /** Gives all the code that this code may set off. */
  private follow(code: Iterable<string>): { writes: boolean; bodies: string[] } {
    let writes = false
    const bodies = new Set<string>()
    const visit = (piece: string): void => {
      for (const [use, { name }] of usesIn(piece)) {
        writes ||= use === 'written'
        for (const called of this.after(use, wordOf(name))) bodies.add(called.code)
      }
    }
    for (const piece of code) visit(piece)
    for (const body of bodies) visit(body)
    return { writes, bodies: [...bodies] }
  }

  private async readServerCode(): Promise<Map<string, ServerCode[]>> {
    const all = new Map<string, ServerCode[]>()
    for (const found of await readServerCode(this.run.read)) {
      const key = `${found.use} ${wordOf(found.name)}`
      if (!all.has(key)) all.set(key, [])
      all.get(key)!.push({ ...found, code: withoutComments(found.code) })
    }
    return all
  }
}
