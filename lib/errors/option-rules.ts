import { inspect } from 'node:util'
import { didYouMean } from './did-you-mean'
import { abridged, type Fault, PgViewsError, throwTogether } from './error'

export interface Rule {
  readonly expected: string
  readonly accepts: (value: unknown) => boolean
}

export const BOOLEAN: Rule = { expected: 'true or false', accepts: (value) => typeof value === 'boolean' }

export const MILLISECONDS: Rule = {
  expected: 'a number of milliseconds, 0 or more',
  accepts: (value) => typeof value === 'number' && value >= 0,
}

/** Unknown options, and values that break their rule. */
export function optionFaults(options: object, rules: Readonly<Record<string, Rule>>): Fault[] {
  return Object.entries(options).flatMap(([option, value]) => {
    if (!Object.hasOwn(rules, option)) {
      const known = Object.keys(rules)
      const nextStep = didYouMean(option, known, `The options are ${known.join(', ')}.`)
      return [{ problem: `There is no option "${option}".`, nextStep }]
    }
    const { accepts, expected } = rules[option]!
    if (value === undefined || accepts(value)) return []
    const shown = abridged(inspect(value, { depth: 1, breakLength: Infinity }))
    return [{ problem: `The option ${option} is ${shown}.`, nextStep: `Make it ${expected}.` }]
  })
}

/** Checks the options of one call. */
export function checkOptions(options: unknown, rules: Readonly<Record<string, Rule>>): void {
  const faults =
    typeof options === 'object' && options !== null && !Array.isArray(options)
      ? optionFaults(options, rules)
      : [{ problem: `The options are ${inspect(options)}.`, nextStep: 'Pass an object, or nothing.' }]
  throwTogether(faults.map((fault) => new PgViewsError('INVALID_OPTION', fault)))
}

/** Those of the given options that these rules know. */
export function optionsAmong<Given extends object>(
  given: Given,
  rules: Record<string, Rule>,
): Partial<Given> {
  return Object.fromEntries(Object.entries(given).filter(([option]) => option in rules)) as Partial<Given>
}
