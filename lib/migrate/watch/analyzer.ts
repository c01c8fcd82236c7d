import { reachable } from '../../postgres/graph'
import { identifier, namesOf, type Reference } from '../../postgres/sql/name'
import { codeIn, withoutComments } from '../../postgres/sql/script'
import { onlyStatementIn, type Statement } from '../../postgres/sql/statement'
import {
  patternFor,
  type Use,
  usesIn,
  viewsReplacedIn,
  withoutMessages,
  wordOf,
  wordsIn,
} from '../../postgres/sql/words'
import { readServerCode, type ServerCode } from '../catalog/server-code'
import type { Run } from '../run'
import type { Ledger } from '../views/ledger'

const BUILDS_SQL = /\bEXECUTE\b(?!\s+(FUNCTION|PROCEDURE|ON)\b)/i
const ALTERS = /\b(ALTER|DROP)\s/i
const MAKES_OR_GRANTS = /\b(CREATE|GRANT|REVOKE|REASSIGN)\s/i
const COMMITS = /\b(COMMIT|ROLLBACK)\s*(;|\(|AND\b)/i
const OPAQUE = /\bEXTENSION\b|\bLANGUAGE\s+(?!["']?(sql|plpgsql)\b)/i

/** A statement that may drop views without an error. It `isGuess` if it does not parse, or may never run. */
export type Cascading = Statement & { readonly isGuess?: boolean }

/** A statement, with what it may do through functions, triggers and views. */
export interface AnalyzedStatement extends Statement {
  /** It runs code that may change the schema. */
  readonly mayRunDdl: boolean
  /** It may close a table or a view to readers. */
  readonly mayClose: boolean
  readonly buildsSql: boolean
  /** It is no write, and calls code that uses EXECUTE, so it may use anything. */
  readonly dynamic: boolean
  readonly writes: boolean
  /** It may end its transaction from within. */
  readonly commits: boolean
  /** It may catch the error of reading an empty view. */
  readonly catches: boolean
  /** The `REVOKE` statements in its code. */
  readonly revokes: readonly string[]
  /** It may take values from a sequence, which a rollback does not give back. */
  readonly counts: boolean
  /** The statement itself, or those in its code, that may drop views without an error. */
  readonly cascading: readonly Cascading[]
  /** The views that those drop by name. */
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

/** The statements in code, or in its strings, that drop a view or say CASCADE. */
async function cascadingIn(bodies: readonly string[], mayBeSkipped: boolean): Promise<Cascading[]> {
  const found: Cascading[] = []
  for (const piece of bodies.flatMap((body) => body.split(';'))) {
    const start = /\bDROP\s/i.test(piece) ? piece.search(/\b(ALTER\s+TABLE|DROP)\s/i) : -1
    if (start < 0 || !/\b(CASCADE|VIEW|OWNED)\b/i.test(piece.replace(/\b(DELETE|UPDATE)\s+CASCADE/gi, '')))
      continue
    const statement = (await onlyStatementIn(piece.slice(start).split(/['$]/, 1)[0]!))!
    const isGuess = mayBeSkipped || !statement.cascades || piece.slice(0, start).includes("'")
    found.push({ ...statement, isGuess })
  }
  return found
}

/**
 * Tells what a statement may lead to, with no round trip, so that one which concerns no view can be
 * sent as it is. It errs towards too much. What it misses meets a placeholder or an empty view, and so an error.
 */
export class StatementAnalyzer {
  private serverCode?: Map<string, ServerCode[]>
  /** Matches the names of the views, and of the functions and tables with code, that can make a write concern a view. */
  private notable?: RegExp
  /** For each set of such names that a statement has had, whether it concerned no view. */
  private readonly verdicts = new Map<string, boolean>()

  constructor(private readonly run: Run) {}

  invalidate(): void {
    this.serverCode = this.notable = undefined
    this.verdicts.clear()
  }

  /**
   * Call after DDL that may have tied code to a name. What it has tied need not be read while that leads to no DDL and no view: the
   * statement that changes this will not be quiet itself.
   */
  async review({ sql }: Statement, isQuiet: () => Promise<boolean>): Promise<void> {
    const isLoud = [BUILDS_SQL, ALTERS, MAKES_OR_GRANTS, COMMITS, OPAQUE].some((words) =>
      words.test(sql.slice(1)),
    )
    if (this.serverCode && (isLoud || !(await isQuiet()))) this.invalidate()
  }

  /** Whether a statement concerns no view, however it uses the names in it. That is judged once for each set of names. */
  async isQuiet(
    { kind, sql }: Statement,
    ledger: Ledger,
    concerns: (statement: AnalyzedStatement) => Promise<boolean>,
  ): Promise<boolean> {
    this.serverCode ??= await this.readServerCode()
    const notable = (this.notable ??= patternFor(
      namesOf([...[...this.serverCode.values()].flat(), ...this.run.managed.values(), ...ledger.all()]),
    ))
    const found = new Set<string>()
    for (let match; (match = notable.exec(sql));) found.add(identifier(match[0]))
    const worstCase = [kind, ...Array.from(found, (name) => `UPDATE ${name} ${name}()`)].join(' ')
    if (!this.verdicts.has(worstCase)) {
      const worst = await this.of({ kind: kind === 'write' ? kind : 'code', sql: worstCase, start: 0 })
      this.verdicts.set(worstCase, !worst.buildsSql && !worst.commits && !(await concerns(worst)))
    }
    return this.verdicts.get(worstCase)!
  }

  async of(statement: Statement, parameters: readonly unknown[] = []): Promise<AnalyzedStatement> {
    const { kind, sql, locks = [], onlyAdds } = statement
    const runsCode = !['schema', 'lock', 'setting'].includes(kind)
    if (runsCode) this.serverCode ??= await this.readServerCode()

    const strings = (): string[] => [sql, ...parameters.flat().filter((value) => typeof value === 'string')]
    const { writes, called, triggered } = this.follow(runsCode ? ownCode(statement) : [])
    if (kind === 'code') called.push(...ownCode(statement))
    const bodies = [...called, ...triggered]
    const has = (pattern: RegExp, among = bodies): boolean => among.some((body) => pattern.test(body))
    const buildsSql = has(BUILDS_SQL)
    // The SQL that a function executes may come from the statement's strings and parameters.
    if (buildsSql) bodies.push(...strings())

    // Writes come in great numbers, and triggers that execute SQL are common. Those must not cost a savepoint each.
    const dynamic = kind !== 'write' && has(BUILDS_SQL, called)
    const alters = has(ALTERS, bodies.map(withoutMessages))
    const mayRunDdl = dynamic || alters || (kind !== 'write' && has(MAKES_OR_GRANTS, called))
    const cascading = statement.cascades
      ? [statement]
      : await cascadingIn(mayRunDdl ? bodies : [], kind === 'write' || has(/\b(THEN|LOOP)\b/i))
    const namesIn = (pieces: Iterable<string>): ReadonlySet<string> =>
      reachable([...wordsIn(pieces), ...wordsIn(bodies)], (word) =>
        this.after('read', word).flatMap(({ code }) => [...wordsIn([code])]),
      )
    let names: ReadonlySet<string> | undefined
    let words: ReadonlySet<string> | undefined
    const analyzed: AnalyzedStatement = {
      ...statement,
      ...(mayRunDdl && {
        drops: dynamic || has(/\bDROP\s/i),
        grantsInBulk: has(/\b(GRANT|REVOKE|OWNED)\b/i),
        takesColumns: has(/\bCREATE\s/i),
      }),
      mayRunDdl,
      mayClose:
        locks.length > 0 || kind === 'lock' || (kind === 'schema' ? !onlyAdds : kind !== 'write' && alters),
      buildsSql,
      dynamic,
      writes: writes || dynamic,
      commits: kind === 'code' && has(COMMITS),
      catches: has(/\b(WHEN|OR)\s+(OTHERS|SQLSTATE|object_not_in_prerequisite_state)\b/i),
      revokes: bodies.flatMap((body) => body.match(/\bREVOKE\b[^;]*/gi) ?? []),
      counts: mayRunDdl && has(/\b(INSERT|UPDATE|MERGE|COPY|nextval|setval)\b/i, [sql, ...bodies]),
      cascading,
      namedDrops: cascading.flatMap(({ droppedViews = [] }) => droppedViews),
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

  private after(use: Use, word: string): ServerCode[] {
    return this.serverCode?.get(`${use} ${word}`) ?? []
  }

  /** Gives all the code that this code may set off. It is `triggered` if it is reached only through a write. */
  private follow(code: Iterable<string>): { writes: boolean; called: string[]; triggered: string[] } {
    let writes = false
    const [called, triggered] = [new Set<string>(), new Set<string>()]
    const visit = (piece: string, into: Set<string>): void => {
      for (const [use, { name }] of usesIn(piece)) {
        writes ||= use === 'written'
        for (const next of this.after(use, wordOf(name)))
          (use === 'written' ? triggered : into).add(next.code)
      }
    }
    for (const piece of code) visit(piece, called)
    for (const bodies of [called, triggered]) for (const body of bodies) visit(body, bodies)
    return { writes, called: [...called], triggered: [...triggered] }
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
