import { type ErrorCode, type Fault, PgViewsError } from '../errors/error'
import { display, type Name } from '../postgres/sql/name'
import type { Class } from './options'

/** A view as errors and warnings name it: a declared view, something that has one, or a bare name. */
export type NamedView = Name & { readonly target?: Class; readonly declared?: { readonly target: Class } }

function classNameOf({ target, declared }: NamedView): string | undefined {
  return (target ?? declared?.target)?.name
}

/** What `PgViewsError.view` holds: the name of the view's class, else its name in the database. */
export function labelOf(view: NamedView): string {
  return classNameOf(view) ?? display(view)
}

/** How a message names a view, such as "Sales (public.sales)". */
export function titleOf(view: NamedView): string {
  return classNameOf(view) === undefined ? display(view) : `${labelOf(view)} (${display(view)})`
}

/** An error whose first sentence is the view's title and then `problem`, such as "is not there" or ": it failed". */
export function viewError(
  code: ErrorCode,
  view: NamedView,
  problem: string,
  nextStep: string,
  details: Partial<Fault> = {},
): PgViewsError {
  const sentence = `${titleOf(view)}${problem.startsWith(':') ? '' : ' '}${problem}.`
  return new PgViewsError(code, { view: labelOf(view), problem: sentence, nextStep, ...details })
}
