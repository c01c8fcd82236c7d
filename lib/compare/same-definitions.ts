import type { Finding } from '../plan/comparison'
import type { Subject } from '../plan/view-node'
import type { Session } from '../session/session'
import { canonical } from '../sql/canonical'
import type { Redirection } from '../sql/redirect'
import { definitionTrial, MAX_ROUND_TRIPS, runTrials } from './trials'

/** Which subjects' live definitions are their declared ones, however often either was printed and read back. */
export async function sameDefinitions(
  session: Session,
  findings: ReadonlyMap<Subject, Pick<Finding, 'trial' | 'live'>>,
  realName: Redirection,
): Promise<Set<Subject>> {
  const same = new Set<Subject>()
  let open = [...findings].flatMap(([subject, { trial, live = subject.down }]) => {
    if (!subject.query || !live) return []
    if (trial.definition === live.definition) same.add(subject)
    if (same.has(subject) || trial.columns.length !== live.columns.length) return []
    return {
      subject,
      sides: [trial, live].map(({ definition }) => ({ definition, forms: new Set<string>() })),
    }
  })

  for (let round = 0; ; round++) {
    open = open.filter(({ subject, sides }) => {
      const grew = sides.map(
        ({ definition, forms }) => forms.size < forms.add(canonical(definition, realName)).size,
      )
      if ([...sides[0]!.forms].some((form) => sides[1]!.forms.has(form))) same.add(subject)
      return !same.has(subject) && grew.includes(true)
    })
    if (open.length === 0 || round === MAX_ROUND_TRIPS) return same

    const trials = open.flatMap(({ subject, sides }) =>
      sides.map((side) => [side, definitionTrial(subject, subject.schema, side.definition)] as const),
    )
    for (const [side, { definition }] of (await runTrials(session, new Map(trials))).shapes)
      side.definition = definition
  }
}
