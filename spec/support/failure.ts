import { expect } from 'chai'
import { catalogState } from './catalog'

/** The error that a promise rejects with, or a function throws. With `code`, it must be that PgViewsError. */
export async function failure(action, code?) {
  let error
  try {
    await (typeof action === 'function' ? action() : action)
  } catch (thrown) {
    error = thrown
  }
  expect(error, 'an error').to.be.instanceOf(Error)
  if (code) expect([error.name, error.code], error.stack).to.deep.equal(['PgViewsError', code])
  return error
}

/** The error of an action that must leave the catalogs as they were. */
export async function refusal(db, action, code?) {
  const before = await catalogState(db)
  const error = await failure(action, code)
  expect(await catalogState(db)).to.deep.equal(before)
  return error
}
