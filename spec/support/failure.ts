import { expect } from 'chai'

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
