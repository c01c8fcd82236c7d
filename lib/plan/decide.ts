import { byKey, display } from '../sql/name'
import { columnMisfit, type Finding } from './comparison'
import { reachable } from './graph'
import { UP_TO_DATE } from './results'
import type { Intent, Subject } from './view-node'
import { optionsDiffer } from './view-options'

/** `replace` keeps the OID; `recreate` makes a new view and drops the old. */
export type Action = 'keep' | 'create' | 'replace' | 'recreate' | 'drop'

interface Verdict {
  readonly action: Action
  readonly reason: string
  /** Readers of the old view may break, so the user has to allow it. */
  readonly needsForce?: boolean
  /** The key of the view that it changes for. */
  readonly cause?: string
}

export interface Decision extends Verdict {
  readonly key: string
  readonly subject: Subject
  /** It is materialized, and gets its rows in this operation. */
  readonly fill: boolean
  /** It is made before the swap, so that no reader waits for a fill. */
  readonly aside: boolean
}

/** A decision, and what the views above need to know of it. */
interface Outcome extends Omit<Decision, 'aside'> {
  readonly readable: boolean
  /** It shows the rows of a materialized view that is rebuilt. */
  readonly newRows: boolean
  /** Until the swap, its name leads to an old definition. */
  readonly outdated: boolean
  /** Its rows can be computed only after the swap. */
  readonly late: boolean
  /** It is a stand-in, or reads one. Its new columns are then a migration's, and need no force. */
  readonly followsMigration: boolean
  /** Its query, or that of a plain view beneath it, calls a function that may read views. */
  readonly callsFunctions: boolean
  /** What it may read through a function, which goes by name and so cannot be pointed at a view that is made aside. */
  readonly hidden: readonly string[]
}

interface Evidence {
  readonly findings: ReadonlyMap<string, Finding>
  /** The keys of the live views that call a function which may read views. */
  readonly callers: ReadonlySet<string>
}

function ownVerdict(subject: Subject, finding: Finding | undefined, intent: Intent): Verdict {
  const { key, live, down, query, declared, materialized } = subject
  if (intent.drop?.has(key)) return { action: 'drop', reason: 'it was asked for' }
  if (!live) return { action: 'create', reason: down ? 'a migration had taken it down' : 'it was absent' }
  if (down?.standIn && materialized) {
    return { action: 'recreate', reason: 'a stand-in has served its old rows since a migration' }
  }

  if (query && finding) {
    const misfit = columnMisfit(finding.live!.columns, finding.trial.columns)
    if (live.materialized !== materialized) {
      return {
        action: 'recreate',
        needsForce: true,
        reason: `it turns ${materialized ? 'materialized' : 'plain'}`,
      }
    }
    if (misfit) return { action: 'recreate', needsForce: !materialized, reason: misfit }
    const action = materialized || down ? 'recreate' : 'replace'
    const added = finding.trial.columns[finding.live!.columns.length]
    if (added) return { action, reason: `column "${added.name}" is new` }
    if (!finding.sameDefinition) return { action, reason: 'its query changed' }
    if (optionsDiffer(live.options, declared!.options)) return { action, reason: 'its options changed' }
    if (declared!.tablespace && finding.trial.tablespace !== finding.live!.tablespace) {
      return { action, reason: 'its tablespace changed' }
    }
  }
  if (down) return { action: 'recreate', reason: 'it gets back what it had before a migration dropped it' }
  if (materialized && intent.rebuild?.has(key))
    return { action: 'recreate', reason: 'a rebuild was asked for' }
  return { action: 'keep', reason: UP_TO_DATE }
}

/** What the changes beneath a view force on it. */
function inheritedVerdict(
  subject: Subject,
  finding: Finding | undefined,
  beneath: readonly Outcome[],
): Verdict | undefined {
  const { live, materialized, reads } = subject
  const because = (source: Outcome, action: Action): Verdict => ({
    action,
    cause: source.key,
    reason: `${display(source.subject)} beneath it ${source.action === 'recreate' ? 'is recreated' : 'changes'}`,
  })
  const recreated = beneath.filter(({ key, action }) => action === 'recreate' && reads.includes(key))
  if (materialized) {
    const awaitsFill = !live!.populated && subject.query && subject.declared!.withData
    const source =
      recreated[0] ?? beneath.find(({ newRows, outdated }) => newRows || (outdated && awaitsFill))
    return source && because(source, 'recreate')
  }
  const misfit = finding?.live && columnMisfit(finding.live.columns, finding.trial.columns)
  const holdsOldType = recreated.some(({ key }) => live!.holdsRowsOf.includes(key))
  return recreated[0] && because(recreated[0], misfit || holdsOldType ? 'recreate' : 'replace')
}

/** `withData: false` empties a view only when its own definition changes. */
function wantsRows(
  { key, query, declared, live, down }: Subject,
  finding: Finding | undefined,
  intent: Intent,
): boolean {
  const before = live ?? down
  if (down?.standIn) return true
  if (!query) return intent.rebuild?.has(key) || before!.populated
  return declared!.withData || Boolean(before?.materialized && before.populated && finding?.sameDefinition)
}

/** From the bottom up: each view's own verdict, or the stronger one that its sources force. */
function propagate(
  subjects: readonly Subject[],
  verdicts: ReadonlyMap<string, Verdict>,
  { findings, callers }: Evidence,
  intent: Intent,
): Outcome[] {
  const outcomes = new Map<string, Outcome>()
  const known = (keys: readonly string[]): Outcome[] => keys.flatMap((key) => outcomes.get(key) ?? [])
  for (const subject of subjects) {
    const { key, live, materialized, reads, follows } = subject
    const inSight =
      follows.length > 0 ? [...reachable(reads, (source) => outcomes.get(source)?.subject.reads ?? [])] : []
    const callsFunctions =
      (findings.get(key)?.callsFunctions ?? callers.has(key)) ||
      known(reads).some((source) => !source.subject.materialized && source.callsFunctions)
    const hidden = [
      ...follows.filter((source) => callsFunctions || !inSight.includes(source)),
      ...(subject.boundTo ?? []),
    ]
    const beneath = known([...reads, ...hidden])

    const own = verdicts.get(key)!
    const inherited =
      ['keep', 'replace'].includes(own.action) &&
      inheritedVerdict(subject, findings.get(key), intent.rebuildsOnlyReaders ? known(reads) : beneath)
    const verdict = inherited && inherited.action !== own.action ? inherited : own
    const isNew = verdict.action === 'create' || verdict.action === 'recreate'
    const empty = beneath.find(({ readable }) => !readable)
    const lacksRows = materialized && (isNew || (!live!.populated && subject.query !== undefined))
    const fill = lacksRows && wantsRows(subject, findings.get(key), intent) && !empty
    const late = known(hidden).some(({ outdated }) => outdated) || beneath.some((source) => source.late)

    const followsMigration =
      subject.down?.standIn === true || known(reads).some((source) => source.followsMigration)

    const reasons = [verdict.action === 'keep' && fill ? 'it was empty' : verdict.reason]
    if (lacksRows && !fill) {
      reasons.push(
        empty
          ? `it is empty because ${display(empty.subject)} has no rows yet`
          : 'it is empty until a refresh',
      )
    }
    if (fill && late)
      reasons.push('it reads a changed view through a function, so it is filled after the swap')
    outcomes.set(key, {
      action: verdict.action,
      needsForce: verdict.needsForce && !(followsMigration && live!.materialized === materialized),
      followsMigration,
      cause: verdict.cause,
      key,
      subject,
      reason: reasons.join('; '),
      fill,
      hidden,
      callsFunctions,
      readable: materialized ? fill || (!isNew && live!.populated) : !empty,
      newRows: materialized ? verdict.action === 'recreate' : beneath.some(({ newRows }) => newRows),
      outdated:
        verdict.action === 'replace' ||
        verdict.action === 'recreate' ||
        (!materialized && known(reads).some(({ outdated }) => outdated)),
      late: late && (fill || !materialized),
    })
  }
  return [...outcomes.values()]
}

/**
 * Decides what happens to each subject. They must come sources first.
 *
 * A materialized view is tied to the OIDs of its sources. To fill it from a changed plain view
 * without locking that view's readers out, the plain view has to be made anew aside as well;
 * that in turn affects everything above it, so deciding repeats until nothing more follows.
 */
export function decide(subjects: readonly Subject[], evidence: Evidence, intent: Intent): Decision[] {
  const verdicts = new Map(
    subjects.map((subject) => [subject.key, ownVerdict(subject, evidence.findings.get(subject.key), intent)]),
  )
  for (;;) {
    const outcomes = byKey(propagate(subjects, verdicts, evidence, intent))
    const feeding = ({ subject, hidden, fill }: Outcome): Outcome[] =>
      fill || !subject.materialized
        ? [...subject.reads, ...hidden].flatMap((key) => outcomes.get(key) ?? [])
        : []
    const aside = reachable(
      [...outcomes.values()].filter(({ fill, late }) => fill && !late && !intent.unfilled),
      feeding,
    )
    const inPlace = [...aside].filter(
      ({ outdated, action }) => outdated && (action === 'keep' || action === 'replace'),
    )
    if (inPlace.length === 0)
      return [...outcomes.values()].map((outcome) => ({ aside: aside.has(outcome), ...outcome }))

    for (const { key, action, reason, cause, subject } of inPlace) {
      verdicts.set(key, {
        action: 'recreate',
        cause: cause ?? subject.reads.find((source) => outcomes.get(source)?.outdated),
        reason: `${action === 'keep' ? 'a view beneath it changes' : reason}, and a materialized view is built on it`,
      })
    }
  }
}
