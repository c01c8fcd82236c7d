import { type Consequence, readConsequences } from '../catalog/routines'
import { reachable } from '../graph'
import { identifier } from '../sql/name'
import { codeIn } from '../sql/script'
import type { Statement } from '../sql/statement'
import { patternFor, type Use, usesIn, wordOf, wordsIn } from '../sql/words'
import type { Ledger } from './ledger'
import type { Run } from './run'

const DYNAMIC = /\bEXECUTE\b(?!\s+(FUNCTION|PROCEDURE|ON)\b)/i

/** A statement with what it may do through functions, triggers and views. Names are given by their words. */
export interface Foreseen extends Statement {
  /** It runs code that may change the schema. */
  readonly opaque: boolean
  readonly buildsSql: boolean
  /** It builds SQL as it runs, and is no write, so it is taken to use anything. */
  readonly dynamic: boolean
  readonly writes: boolean
  readonly revokes: boolean
  /** It may end its transaction from within. */
  readonly commits: boolean
  /** What it most likely reads. */
  readonly reads: ReadonlySet<string>
  /** All that it may read. */
  readonly names: ReadonlySet<string>
  /** Those, and the words in its strings. */
  readonly words: ReadonlySet<string>
}

function withoutComments(code: string): string {
  return [...codeIn(code, 'kept')].join(' ')
}

/**
 * Tells what a statement may lead to, with no round trip and no parse, so that one which concerns no view can be
 * sent as it is. It errs towards too much. What it misses meets a placeholder or an empty view, and so an error.
 */
export class Foresight {
  private consequences?: Map<string, Consequence[]>
  /** Finds the names of all that can make a write concern a view. */
  private notable?: RegExp
  /** Whether writes with just these names in them are quiet. */
  private readonly verdicts = new Map<string, boolean>()

  constructor(private readonly run: Run) {}

  /** Functions, triggers or views may have come or gone. */
  invalidate(): void {
    this.consequences = this.notable = undefined
    this.verdicts.clear()
  }

  /** Whether a write is no concern however it uses the names in it. That is judged once for each set of names. */
  async isQuiet(
    sql: string,
    ledger: Ledger,
    concerns: (write: Foreseen) => Promise<boolean>,
  ): Promise<boolean> {
    this.consequences ??= await this.readConsequences()
    const notable = (this.notable ??= patternFor([
      ...[...this.consequences.values()].map(([first]) => first!.name),
      ...[...this.run.managed.values(), ...ledger.entries].map(({ name }) => name),
    ]))
    const found = new Set<string>()
    for (let match; (match = notable.exec(sql));) found.add(match[0])
    const worstCase = [...found].map((word) => `UPDATE ${identifier(word)} ${identifier(word)}()`).join(' ')
    if (!this.verdicts.has(worstCase)) {
      const write = await this.of({ kind: 'write', sql: worstCase, start: 0 })
      this.verdicts.set(worstCase, !write.buildsSql && !(await concerns(write)))
    }
    return this.verdicts.get(worstCase)!
  }

  /** Whether DDL may tie a table to known code, as a default or a foreign key does. */
  isAffectedBy({ words }: Foreseen): boolean {
    return [...words].some(
      (word) =>
        this.consequences?.has(`called ${word}`) ||
        ['cascade', 'partition', 'inherit', 'inherits'].includes(word),
    )
  }

  async of(statement: Statement, parameters: readonly unknown[] = []): Promise<Foreseen> {
    const { kind, sql } = statement
    const runsNothing = kind === 'schema' || kind === 'lock'
    if (!runsNothing) this.consequences ??= await this.readConsequences()

    const own = (): Iterable<string> => codeIn(sql, kind === 'code' ? 'kept' : 'skipped')
    const { reads, writes, bodies } = this.follow(runsNothing ? [] : own())
    if (kind === 'code') bodies.push(...own())
    const buildsSql = bodies.some((body) => DYNAMIC.test(body))
    // What a function executes may come from its arguments.
    if (buildsSql) bodies.push(sql, ...parameters.flat().filter((value) => typeof value === 'string'))
    const has = (pattern: RegExp): boolean => bodies.some((body) => pattern.test(body))

    // A trigger that executes SQL is common, and must not cost each row that is written a savepoint.
    const dynamic = buildsSql && kind !== 'write'
    const drops = dynamic || has(/\bDROP\s/i)
    const opaque =
      kind === 'code' ||
      drops ||
      has(/\bALTER\s/i) ||
      (kind !== 'write' && has(/\b(CREATE|GRANT|REVOKE|REASSIGN)\s/i))
    const namesIn = (pieces: Iterable<string>): ReadonlySet<string> =>
      reachable([...wordsIn(pieces), ...wordsIn(bodies)], (word) => wordsIn(this.codeFor('read', word)))
    let names: ReadonlySet<string> | undefined
    let words: ReadonlySet<string> | undefined
    const foreseen: Foreseen = {
      ...statement,
      ...(opaque && {
        drops,
        cascades: dynamic || (drops && has(/\b(CASCADE|VIEW|OWNED)\b/i)),
        sweeps: has(/\b(GRANT|REVOKE|OWNED)\b/i),
        reshapes: kind !== 'write',
      }),
      opaque,
      buildsSql,
      dynamic,
      writes: writes || dynamic,
      revokes: has(/\bREVOKE\b/i),
      commits: kind === 'code' && has(/\b(COMMIT|ROLLBACK)\s*(;|\(|AND\b)/i),
      reads,
      get names() {
        return (names ??= namesIn(own()))
      },
      get words() {
        return (words ??= kind === 'write' ? foreseen.names : namesIn([sql]))
      },
    }
    return foreseen
  }

  private codeFor(use: Use, word: string): string[] {
    return this.consequences?.get(`${use} ${word}`)?.map(({ code }) => code) ?? []
  }

  /** Gives the relations that code reads in the end, and all the code that it sets off. */
  private follow(code: Iterable<string>): { reads: Set<string>; writes: boolean; bodies: string[] } {
    const reads = new Set<string>()
    let writes = false
    const bodies = new Set<string>()
    const visit = (piece: string): void => {
      for (const [use, word] of usesIn(piece)) {
        if (use === 'read') reads.add(word)
        writes ||= use === 'written'
        for (const body of this.codeFor(use, word)) bodies.add(body)
      }
    }
    for (const piece of code) visit(piece)
    for (const body of bodies) visit(body)
    return { reads, writes, bodies: [...bodies] }
  }

  private async readConsequences(): Promise<Map<string, Consequence[]>> {
    const all = new Map<string, Consequence[]>()
    for (const found of await readConsequences(this.run.read)) {
      const key = `${found.use} ${wordOf(found.name)}`
      if (!all.has(key)) all.set(key, [])
      all.get(key)!.push({ ...found, code: withoutComments(found.code) })
    }
    return all
  }
}
